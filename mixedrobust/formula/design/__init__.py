"""Model matrices and grouping factors: learnt from rows, checked, replayed on other rows and saved."""
