"""The correlation of errors within a group."""
