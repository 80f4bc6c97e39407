"""An argument of the wrong type gets our own error: never a traceback, and never silence."""

import numpy as np
import pytest

import mixedrobust as mr
from tests.fits import fitted

FORMULA = "distance ~ age + Sex + (1|Subject)"
DATA = mr.datasets.load("orthodont")
NONSENSE = ["nonsense", -1.5, np.array(["a", "b"]), np.array(0.5), [[]], {"a": 1}, object()]
CALLS = {
    "tidy": ({}, "effects level exponentiate"),
    "confint": ({}, "method level terms"),
    "derive": ({"function": lambda p: {"age": p["age"]}}, "function level"),
    "bootstrap": ({"n": 2}, "n seed n_jobs progress"),
    "residuals": ({}, "kind"),
    "predict": ({}, "newdata population allow_new_levels"),
    "simulate": ({}, "n seed"),
    "forecast": ({"newdata": DATA.head(1)}, "newdata observed level"),
    "holdout": ({}, "last level"),
    "update": ({}, "formula data random errors joint reml dispersion correlation weights progress"),
    "test": ({}, "hypothesis"),
    "marginal_means": ({"by": "Sex"}, "by pairwise level"),
    "skewness_test": ({}, "method"),
    "influence": ({}, "factor n_jobs progress"),
    "group_moments": ({"level": "F01"}, "level factor"),
    "plot": ({}, "kind simulations seed"),
}


def refuses_nonsense(function, argument, /, **others):
    for value in NONSENSE:
        with pytest.raises(mr.MixedRobustError):
            function(**others | {argument: value})


@pytest.mark.parametrize(
    "method, argument", [(method, name) for method, (_, names) in CALLS.items() for name in names.split()]
)
def test_methods(method, argument):
    refuses_nonsense(getattr(fitted(FORMULA, "orthodont"), method), argument, **CALLS[method][0])


def test_several_fits():
    fit = fitted(FORMULA, "orthodont")
    for argument in ("bic", "bootstrap"):
        refuses_nonsense(lambda **options: mr.compare(fit, **options), argument)
    refuses_nonsense(lambda names: mr.compare(fit, fit, fit, names=names), "names")
    for argument in ("criterion", "families", "n_jobs"):
        refuses_nonsense(mr.select, argument, formula=FORMULA, data=DATA)


def test_laws():
    law = fitted(FORMULA, "orthodont").random["Subject"]
    for function, argument in [
        (mr.StudentT, "df"),
        (mr.SkewT, "centered"),
        (mr.PointMasses, "k"),
        (mr.SymmetricMasses, "criterion"),
        (law.sample, "n"),
    ]:
        refuses_nonsense(function, argument)
    with pytest.raises(mr.ModelError, match="seed"):
        law.sample(1, "nonsense")
    with pytest.raises(mr.ModelError, match="numbers"):
        law.pdf("nonsense")
