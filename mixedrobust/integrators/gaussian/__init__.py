"""Normal effects and errors, by ML or REML, in closed form."""
