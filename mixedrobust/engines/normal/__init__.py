"""The engine for normal models, by ML or REML, with any number of grouping factors."""

from mixedrobust.engines.normal.likelihood import NormalLikelihood
from mixedrobust.engines.normal.search import fit, maximum

__all__ = ["NormalLikelihood", "fit", "maximum"]
