"""The text of a formula, read into variables, terms and bars. No data are looked at."""
