"""Response laws: the distribution of y given its linear predictor η."""
