"""Text tables and plot style, shared by every kind of result."""
