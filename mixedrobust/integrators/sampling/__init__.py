"""Integrals over the effects by importance sampling, to check a likelihood and to shape a forecast."""
