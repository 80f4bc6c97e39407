"""The law of new responses, given their groups' past and a fit's parameters."""
