"""What follows from a fit, as plain functions with one topic to a file."""
