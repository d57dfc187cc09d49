"""Pooling cohorts: reading their tables, matching their variants, and the tail of a pooled score."""
