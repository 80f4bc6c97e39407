"""Linear mixed models that do not assume normality."""
