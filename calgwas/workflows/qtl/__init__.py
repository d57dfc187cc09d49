"""`calgwas qtl`."""
