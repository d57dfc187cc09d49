"""Studies drawn at random, each held against the plain method: a regression that knows the true ancestry."""
