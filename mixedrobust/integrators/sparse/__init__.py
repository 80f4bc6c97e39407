"""Sparse factorisations for several grouping factors, nested or crossed."""
