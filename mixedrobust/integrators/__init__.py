"""The ways to integrate the random effects out. Arrays go in, and no frames."""
