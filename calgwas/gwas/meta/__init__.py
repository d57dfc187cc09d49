"""Pooling cohorts: their variants' effects, their genes' scores, and their loci's likelihoods."""
