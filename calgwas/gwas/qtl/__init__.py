"""Molecular traits, each with the variants near it."""
