"""Sparse linear algebra of normal models with several grouping factors, nested or crossed."""

from mixedrobust.engines.crossed.system import CrossedSystem

__all__ = ["CrossedSystem"]
