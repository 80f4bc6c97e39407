"""From a user's arguments to a Model. What is not supported is refused by name, never ignored."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from mixedrobust.engines.estimate import METHODS, Controls
from mixedrobust.engines.sample import Sample, sort_rows, time_gaps
from mixedrobust.errors import ModelError
from mixedrobust.families.correlation import Correlation
from mixedrobust.families.registry import Family, unknown_choice
from mixedrobust.formula import ROW_ORDER, Design, RowOrder, build_design, is_dask_frame, no_random_term
from mixedrobust.model.model import Model, sample_of
from mixedrobust.model.partitioned.building import reduce_frame
from mixedrobust.triangles import spans

_MOST_STARTS = 10_000


def choose_controls(
    method: str = "auto",
    starts: int | None = None,
    seed: int = 0,
    max_iter: int | None = None,
    tol: float | None = None,
) -> Controls:
    if method not in METHODS:
        raise unknown_choice("method", method, METHODS)
    for name, value, least in (("starts", starts, 1), ("max_iter", max_iter, 1), ("seed", seed, 0)):
        whole = isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
        if not whole and (value is not None or name == "seed"):
            raise ModelError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    if starts is not None and starts > _MOST_STARTS:
        raise ModelError(f"starts can be at most {_MOST_STARTS:,}; got {starts:,}.")
    if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < np.inf):
        raise ModelError(f"tol must be a positive number, a gain in log-likelihood; got {tol!r}.")
    limit, gain = int(max_iter or Controls.max_iter), float(tol or Controls.tol)
    return Controls(method, starts and int(starts), int(seed), limit, gain)


def build_model(
    formula: str,
    data: Any,
    family: Family,
    controls: Controls,
    *,
    dispersion: str | None = None,
    correlation: Correlation | None = None,
    weights: str | None = None,
    context: Mapping[str, Any] | None = None,
) -> Model:
    if correlation is not None and not isinstance(correlation, Correlation):
        raise ModelError(
            f"correlation must be AR(order, time), ContinuousAR(time) or Exchangeable(); got {correlation!r}."
        )
    correlation = correlation and correlation._holding(None)
    if is_dask_frame(data):
        design, sample, source = reduce_frame(formula, data, dispersion, correlation, weights, context)
    else:
        design = build_design(
            formula, data, dispersion=dispersion, weights=weights, time=_time_of(correlation), context=context
        )
        sample, source = sample_of(design), None
    if not design.factors:
        raise no_random_term(design.spec.formula)
    if design.bounds is not None:
        raise ModelError(f"{design.spec.response} is censored, and no family can fit a censored response.")
    model = Model(design, sample, family, correlation, controls, source)
    check_family(model)
    check_structure(design, model.sample, correlation)
    return model


def _time_of(correlation: Correlation | None) -> str | RowOrder | None:
    if correlation is None or not correlation._serial:
        return None
    return correlation._arguments()["time"] or ROW_ORDER


def check_family(model: Model) -> None:
    """Refuse a family that cannot be fitted to this design."""
    family, groupings = model.family, model.spec.groupings
    if len(groupings) > 1 and not family.normal:
        names = ", ".join(grouping.name for grouping in groupings)
        raise ModelError(
            f"{family.name} models take one grouping factor, and this formula has several ({names}). "
            "Several factors work with normal effects and errors. For a robust fit keep one factor, and "
            "move a small one into the fixed effects."
        )
    if len(groupings[0].blocks) > 1 and not family.allows_blocks:
        raise ModelError(
            f"`||` and several terms on {groupings[0].name} work with normal and t effects, but not with "
            f"{family.random.name}. Put all its effects into one term with a single bar."
        )
    largest = max(family.sizes or [1])
    if min(family.sizes or [1]) > (n_groups := model.sample.groupings[0].n_levels):
        raise ModelError(
            f"{family.random!r} asks for more than the {n_groups} levels of {groupings[0].name} can fill. "
            f"Ask for at most {n_groups}, not {largest}."
        )
    needed = _least_parameters(model)
    if needed >= model.sample.nobs:
        raise ModelError(
            f"The model has {needed:,} parameters or more for only {model.sample.nobs:,} rows. "
            "Drop some terms, or choose a simpler family."
        )


def _least_parameters(model: Model) -> int:
    family, sample = model.family, model.sample
    q = sample.groupings[0].Z.shape[1]
    if family.discrete:
        effects = min(family.sizes or [1]) * (q + 1) - 1 - q * (not family.mirrored)
    else:
        effects = q * family.skewed + sum(k * (k + 1) // 2 for g in sample.groupings for k in g.blocks)
    tails = (family.random_df is None) + (family.error_df is None and not family.joint)
    return sample.X.shape[1] + len(model.design.d_names) + effects + tails


def check_structure(design: Design, sample: Sample, correlation: Correlation | None) -> None:
    for name, option in (("dispersion", design.spec.dispersion), ("correlation", correlation)):
        if option is not None and len(sample.groupings) > 1:
            raise ModelError(
                f"{name} works with one grouping factor, and this formula has {len(sample.groupings)}. "
                f"Leave out {name} or the other factors; weights and offset() work with several."
            )
    if correlation is None:
        return
    grouping, factor = sample.groupings[0], design.factors[0].name
    order, starts = sort_rows(grouping.codes, sample.time)
    gaps = np.zeros(1) if sample.time is None else time_gaps(sample.time[order], starts)
    if correlation._serial:
        correlation._check_gaps(gaps)
    # In pairs a fixed step apart, any serial correlation is exchangeable.
    in_pairs = np.diff(starts, append=len(order)).max() == 2 and np.ptp(gaps) <= 1e-9 * gaps.max()
    if (in_pairs or not correlation._serial) and _has_random_intercept(sample):
        raise ModelError(
            f"{correlation!r} cannot be told from the random intercept of {factor} in these data: both give "
            f"all rows of a group one correlation. Leave one of them out, as in (0 + x|{factor})."
        )


def _has_random_intercept(sample: Sample) -> bool:
    return spans(sample.groupings[0].Z, np.ones((len(sample.y), 1)))
