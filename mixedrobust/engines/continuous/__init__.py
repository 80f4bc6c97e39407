"""The engine for t, skew-normal and skew-t families."""

from mixedrobust.engines.continuous.likelihood import ContinuousLikelihood
from mixedrobust.engines.continuous.search import fit

__all__ = ["ContinuousLikelihood", "fit"]
