"""How well groups agree with a fit, and what they do to it."""
