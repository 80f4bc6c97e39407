"""Laws, their kernels, error correlations and the registry of families."""
