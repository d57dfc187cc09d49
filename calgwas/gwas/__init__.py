"""The statistics, on arrays. Nothing here opens a file."""
