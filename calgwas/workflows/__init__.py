"""Whole jobs, which join files to statistics. The only package that knows dask."""
