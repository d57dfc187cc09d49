"""Long checks and timings. They are run from the root of the repository, and are no part of the package."""
