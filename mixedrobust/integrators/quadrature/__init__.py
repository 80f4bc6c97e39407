"""The likelihood of independent groups by adaptive quadrature, for any law of effects and of the response."""
