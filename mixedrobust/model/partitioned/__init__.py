"""Models of Dask frames: the client fits a triangle for each group, or the workers keep whole groups."""
