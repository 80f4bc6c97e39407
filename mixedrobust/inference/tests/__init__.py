"""Statistical tests and comparisons: of terms, of linear hypotheses, of marginal means, and of whole fits."""
