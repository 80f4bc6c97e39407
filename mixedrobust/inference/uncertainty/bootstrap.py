"""The bootstrap: simulate from a fit or resample its clusters, and refit from its estimates."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mixedrobust.arguments import check_choice
from mixedrobust.arrays import Floats, Ints, expand
from mixedrobust.errors import ConvergenceWarning, DataError, ModelError, warn
from mixedrobust.formula import listing
from mixedrobust.inference.fit import Fit, refit, values_of
from mixedrobust.inference.parts import fetch
from mixedrobust.inference.tolerances import SAME_STATISTIC
from mixedrobust.inference.uncertainty.choice import clustering_of
from mixedrobust.inference.uncertainty.lone_clusters import (
    lone_cluster_reason,
    lone_directions,
    needs_one_cluster,
)
from mixedrobust.inference.uncertainty.refits import refitted_terms
from mixedrobust.inference.uncertainty.replicates import Bootstrap, check_replicates, collect_replicates
from mixedrobust.laws.family import Parameters
from mixedrobust.model import Model
from mixedrobust.model.partitioned.pairing import same_sample
from mixedrobust.model.subsets import Support
from mixedrobust.parallel import run_tasks, seeds
from mixedrobust.problem.sample import sort_rows


def for_refits(model: Model) -> Model:
    """The model with the quickest way to a nearby maximum, whatever found the first one."""
    return replace(model.fetch(), controls=replace(model.controls, method="auto"))


def bootstrap(
    fit: Fit, n: int, seed: int | None, n_jobs: int | None, progress: bool | None, kind: str = "parametric"
) -> Bootstrap:
    check_replicates(n)
    check_choice("kind", kind, ("parametric", "cases"))
    task = partial(_replicate, for_refits(fit.model), fit.parameters)
    estimates, lone = fit.estimates(), np.zeros(len(fit.terms), bool)
    if kind == "cases":
        clustering = clustering_of(fit.model, fit.inference.clustering)
        task = partial(_resampled, for_refits(fit.model), fit.parameters, *sort_rows(clustering.codes))
        lone = needs_one_cluster(fit.term_jacobian, lone_directions(fetch(fit), clustering.codes))
        if lone.any():
            names, reason = listing(estimates.index[lone]), lone_cluster_reason(clustering)
            warn(
                f'There is no standard error for {names}: {reason}, or kind="parametric".', ConvergenceWarning
            )
    refits = run_tasks(task, seeds(seed, n), n_jobs=n_jobs, progress=progress, label="Bootstrap")
    replicates = collect_replicates(estimates, refits)
    replicates.estimates.loc[:, lone] = np.nan
    return replicates


def _replicate(model: Model, truth: Parameters, seed: np.random.SeedSequence) -> pd.Series | None:
    rng = np.random.default_rng(seed)
    model = model.with_response(model.draw(truth, rng), rng)
    estimate = refit(model, truth)
    return None if estimate is None else values_of(refitted_terms(model, estimate.parameters))


def _resampled(
    model: Model, start: Parameters, order: Ints, starts: Ints, seed: np.random.SeedSequence
) -> pd.Series | None:
    """The estimates from one draw of clusters, without those that it cannot give; None if the refit fails.

    A cluster that is drawn twice counts as two.
    """
    drawn = np.random.default_rng(seed).integers(len(starts), size=len(starts))
    copy, place = expand(np.diff(starts, append=len(order))[drawn])
    model = model.with_sample(model.sample.take(order[starts[drawn][copy] + place], copy))
    support = Support.of(model)
    try:
        model = support.model(model)
    except DataError:
        return None
    if (estimate := refit(model, support.start(start))) is None:
        return None
    return values_of(refitted_terms(model, estimate.parameters, support))


def simulated_ratios(
    null: Fit,
    richer: Model,
    n: int,
    seed: int | None,
    n_jobs: int | None,
    progress: bool | None = None,
    rows: Ints | slice = slice(None),
) -> Floats:
    """Likelihood-ratio statistics for data simulated from `null`. `rows` puts it in `richer`'s order."""
    check_replicates(n)
    if not same_sample(null.model.fetch().sample, richer.fetch().sample):
        for model in (null.model, richer):
            model.require_rows("A bootstrap test between different formulas or partitions")
    task = partial(_ratio, for_refits(null.model), null.parameters, for_refits(richer), rows)
    ratios = np.array(
        run_tasks(task, seeds(seed, n), n_jobs=n_jobs, progress=progress, label="Bootstrap test")
    )
    failed = int(np.isnan(ratios).sum())
    if failed == n:
        raise ModelError(f"All {n} refits of the bootstrap test failed. Try simpler models.")
    if failed:
        warn(f"{failed} of {n} refits of the bootstrap test failed and are left out.", ConvergenceWarning)
    return ratios[~np.isnan(ratios)]


def simulated_p_value(statistic: float, ratios: Floats) -> float:
    """The share of samples, the real one among them, whose statistic is at least as large."""
    return float((1 + (ratios >= statistic - SAME_STATISTIC).sum()) / (1 + len(ratios)))


def _ratio(
    null: Model, truth: Parameters, richer: Model, rows: Ints | slice, seed: np.random.SeedSequence
) -> float:
    rng = np.random.default_rng(seed)
    drawn = null.with_response(null.draw(truth, rng), rng)
    # Both get the whole search that the real data got. Their offsets may differ.
    small = refit(drawn, None)
    shift = richer.sample.y - null.sample.y[rows]
    bounds = None if drawn.sample.bounds is None else drawn.sample.bounds[rows] + shift[:, None]
    large = refit(
        richer.with_sample(replace(richer.sample, response=drawn.sample.response[rows], bounds=bounds)), None
    )
    return np.nan if small is None or large is None else max(2 * (large.loglik - small.loglik), 0.0)
