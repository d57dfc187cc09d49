"""The sums of a variant's interaction with an exposure, and the refinement of the notable ones."""
