"""The one test: a variant's score U, its variance V, their covariance between variants, and the refined effect."""
