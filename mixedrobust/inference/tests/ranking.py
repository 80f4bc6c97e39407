"""Fit many families to one design."""

from collections.abc import Iterable
from functools import partial

from mixedrobust.arguments import one_or_more
from mixedrobust.errors import ConvergenceWarning, MixedRobustError, warn
from mixedrobust.inference.fit import Fit, advice
from mixedrobust.inference.uncertainty.choice import Inference
from mixedrobust.inference.uncertainty.methods import check_inference
from mixedrobust.laws.family import DEFAULT_FAMILIES, Family, choose_family, family_options
from mixedrobust.model import Model, check_family
from mixedrobust.parallel import run_tasks
from mixedrobust.search.estimate import Estimate


def chosen_families(names: Iterable[str] | None, criterion: str) -> list[Family]:
    """The families with these names. The usual ones come first, each after those nested in it."""
    wanted = DEFAULT_FAMILIES if names is None else one_or_more("families", names)
    options = [family_options(name) for name in wanted]
    order = dict.fromkeys([*(name for name in DEFAULT_FAMILIES if name in wanted), *wanted])
    return [choose_family(**options[wanted.index(name)]).choosing_by(criterion) for name in order]


def fit_families(
    model: Model, families: list[Family], inference: Inference, n_jobs: int | None, progress: bool | None
) -> dict[str, Fit | str]:
    """Each family's fit, or the reason why it has none.

    In one process the families share their searches. Workers repeat the nested ones, with the same result.
    """
    n_jobs = n_jobs if model.holds("groups") else 1  # else each fit keeps all the workers busy
    outcomes = run_tasks(
        partial(_attempt, model, inference), families, n_jobs=n_jobs, progress=progress, label="Families"
    )
    pairs = list(zip(families, outcomes, strict=True))
    if stopped := [f.name for f, outcome in pairs if isinstance(outcome, Estimate) and not outcome.converged]:
        warn(
            f"These families did not converge, so they may rank too low: {', '.join(stopped)}. "
            "Raise max_iter or starts.",
            ConvergenceWarning,
        )
    return {
        family.name: outcome
        if isinstance(outcome, str)
        else Fit(model.with_family(family), outcome, inference)
        for family, outcome in pairs
    }


def _attempt(model: Model, inference: Inference, family: Family) -> Estimate | str:
    try:
        model = model.with_family(family)
        check_family(model)
        check_inference(model, inference)
        estimate = model.estimate()
    except MixedRobustError as error:
        return str(error)
    return advice(Fit(model, estimate)) if estimate.collapsed else estimate
