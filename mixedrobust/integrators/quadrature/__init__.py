"""Row-wise or censored errors with at most one effect, or with point masses: an exact likelihood."""
