"""From a user's arguments to a Model. What is not supported is refused by name, never ignored."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from mixedrobust.arguments import unknown_choice
from mixedrobust.errors import ModelError
from mixedrobust.formula import ROW_ORDER, Design, RowOrder, build_design, is_dask_frame, no_random_term
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Family, choose_family
from mixedrobust.model.model import Model, sample_of
from mixedrobust.model.partitioned.building import reduce_frame
from mixedrobust.problem.sample import Sample, sort_rows, time_gaps
from mixedrobust.search.estimate import METHODS, Controls
from mixedrobust.triangles import spans

_MOST_STARTS = 10_000


FAMILY_OPTIONS = ("random", "errors", "joint", "reml")
STRUCTURE_OPTIONS = ("dispersion", "correlation", "weights")
CONTROL_OPTIONS = ("method", "starts", "seed", "max_iter", "tol")


def pick(options: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def refuse_others(caller: str, options: Mapping[str, Any], known: tuple[str, ...]) -> None:
    if unknown := [name for name in options if name not in known]:
        raise ModelError(f"{caller} has no option {unknown[0]}. Its options are {', '.join(known)}.")


def model_from(
    formula: str, data: Any, options: Mapping[str, Any], context: Mapping[str, Any] | None
) -> Model:
    """`options` are those of `fit`. Without a `context`, the formula may use only the listed functions."""
    family = choose_family(**pick(options, FAMILY_OPTIONS))
    controls = choose_controls(**pick(options, CONTROL_OPTIONS))
    return build_model(formula, data, family, controls, context=context, **pick(options, STRUCTURE_OPTIONS))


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
    if not (design.factors or dispersion is not None or family.mixes_rows or design.bounds is not None):
        raise no_random_term(design.spec.formula)
    family = family.on([factor.name for factor in design.factors])
    model = Model(design, sample, family, correlation, controls, source)
    check_structure(design, model.sample, correlation)
    check_family(model)
    return model


def _time_of(correlation: Correlation | None) -> str | RowOrder | None:
    if correlation is None or not correlation._serial:
        return None
    return correlation._arguments()["time"] or ROW_ORDER


def check_family(model: Model) -> None:
    """Refuse a family that cannot be fitted to this design."""
    family, sample = model.family, model.sample
    if model.integrator.by_rows and model.controls.method != "auto":
        raise ModelError(
            f'method="{model.controls.method}" needs one grouping factor, and no row-wise errors or '
            "censoring. "
            "Leave method out."
        )
    needed = sample.X.shape[1] + len(model.design.d_names) + family.n_mixing_parameters
    for law, name, grouping in zip(family.effects, model.factor_names, sample.groupings, strict=True):
        law._check_factor(name, grouping.n_levels, grouping.blocks)
        needed += law._least_parameters(grouping.blocks)
    if needed >= sample.nobs:
        raise ModelError(
            f"The model has {needed:,} parameters or more for only {sample.nobs:,} rows. "
            "Drop some terms, or choose a simpler family."
        )


def check_structure(design: Design, sample: Sample, correlation: Correlation | None) -> None:
    if correlation is None:
        return
    if len(sample.groupings) != 1:
        raise ModelError(
            f"correlation works with one grouping factor, and this formula has {len(sample.groupings)}. "
            "Leave out correlation or the other factors; weights and offset() work with several."
        )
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
