"""`calgwas compile`: filling the cache of kernels ahead of any run."""
