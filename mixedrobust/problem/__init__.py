"""The numbers that are fitted, standardised: as rows, or as summaries of groups."""
