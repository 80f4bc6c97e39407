"""Linear mixed models that do not assume normality.

The names here are the whole public interface.
"""

from mixedrobust import _startup, datasets  # noqa: F401  (_startup must come first)
from mixedrobust.api import compare, fit, load, select
from mixedrobust.display.summary import Summary
from mixedrobust.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    MixedRobustError,
    ModelError,
)
from mixedrobust.families.correlation import AR, ContinuousAR, Exchangeable
from mixedrobust.families.laws import Normal, SkewNormal, SkewT, StudentT
from mixedrobust.families.mass_laws import PointMasses, SymmetricMasses
from mixedrobust.inference.holdout import Holdout
from mixedrobust.inference.replicates import Bootstrap
from mixedrobust.inference.tests.hypotheses import HypothesisTest
from mixedrobust.io.tables import read_table
from mixedrobust.mixture import MixtureResult, fit_mixture
from mixedrobust.results.result import Result
from mixedrobust.results.selection import Selection

__version__ = "0.1.0"

__all__ = [
    "AR",
    "Bootstrap",
    "ContinuousAR",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Exchangeable",
    "FormulaError",
    "Holdout",
    "HypothesisTest",
    "MixedRobustError",
    "MixtureResult",
    "ModelError",
    "Normal",
    "PointMasses",
    "Result",
    "Selection",
    "SkewNormal",
    "SkewT",
    "StudentT",
    "Summary",
    "SymmetricMasses",
    "compare",
    "datasets",
    "fit",
    "fit_mixture",
    "load",
    "read_table",
    "select",
]
