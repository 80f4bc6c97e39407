"""Covariances, degrees of freedom and intervals."""
