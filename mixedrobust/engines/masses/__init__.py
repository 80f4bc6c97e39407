"""The engine for symmetric and free point masses."""

from mixedrobust.engines.masses.search import fit, likelihood_at

__all__ = ["fit", "likelihood_at"]
