"""`calgwas report`: one page, from run.summary."""
