"""`calgwas meta`: from several cohorts' tables, or their stored scores, to one result."""
