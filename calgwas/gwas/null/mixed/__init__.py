"""The outcome model of a cohort with many relatives: a ridge regression, which is a mixed model."""
