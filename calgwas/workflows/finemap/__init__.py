"""`calgwas finemap`."""
