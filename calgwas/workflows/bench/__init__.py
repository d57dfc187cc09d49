"""`calgwas bench`: whole processes, ours and the peers', timed in one run."""
