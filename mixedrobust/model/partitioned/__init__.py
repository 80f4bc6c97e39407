"""Models of Dask frames. Workers reduce the rows to a triangle for each group, and only those are fitted."""
