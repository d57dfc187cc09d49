"""BGEN, with its index and its .sample file."""
