"""Each trait's null model: what is expected of it if the tested variant has no effect."""
