"""From a user's arguments to a Model. What is not supported is refused by name, never ignored."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from mixedrobust.arguments import unknown_choice
from mixedrobust.errors import ModelError
from mixedrobust.formula import (
    INNERMOST,
    ROW_ORDER,
    Design,
    RowOrder,
    build_design,
    is_dask_frame,
    no_random_term,
    read_plan,
)
from mixedrobust.laws.correlation.registry import CORRELATIONS
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Family, choose_family
from mixedrobust.model.model import Model, sample_of
from mixedrobust.model.partitioned.building import model_of_frame
from mixedrobust.model.responses import check_options, check_response, check_spread_is_seen, check_variances
from mixedrobust.problem.coordinates import block_slices
from mixedrobust.problem.sample import Sample
from mixedrobust.search.estimate import METHODS, Controls
from mixedrobust.triangles import spans

_MOST_STARTS = 10_000


FAMILY_OPTIONS = ("random", "errors", "joint", "reml", "family", "link")
STRUCTURE_OPTIONS = ("dispersion", "correlation", "weights", "variances", "zeros")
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
    variances: str | None = None,
    zeros: str | None = None,
    context: Mapping[str, Any] | None = None,
    rivals: Sequence[Family] = (),
) -> Model:
    """`rivals` are the other families that will be fitted to this design."""
    if correlation is not None and not isinstance(correlation, Correlation):
        raise ModelError(
            f"correlation must be one of {', '.join(CORRELATIONS)}, with its arguments, such as "
            f'AR(1, "visit"); got {correlation!r}.'
        )
    correlation = correlation and correlation._afresh()
    by_rows = any(each.response.by_rows for each in (family, *rivals))
    structure: dict[str, Any] = {
        "dispersion": dispersion,
        "weights": weights,
        "variances": variances,
        "time": _time_of(correlation),
        "series": None if correlation is None else correlation._group or INNERMOST,
        "covariance_by": correlation and correlation._by,
        "context": context,
        "reading": family.response.reading,
        "zeros": zeros,
    }
    if variances is not None:
        check_variances(family.response, dispersion=dispersion, correlation=correlation, weights=weights)
    check_options(family.response, dispersion, weights, zeros)
    if is_dask_frame(data):
        plan = read_plan(formula, list(data.columns), **structure)
        model = model_of_frame(plan, data, family, correlation, controls, by_rows)
    else:
        design = build_design(formula, data, **structure)
        if not (design.all_factors or dispersion or variances or by_rows or design.bounds is not None):
            raise no_random_term(design.spec.formula)
        family = family.on([factor.name for factor in design.factors])
        model = Model(design, sample_of(design), family, correlation, controls)
    if correlation is not None:
        check_structure(model.design, model.some_groups, model.correlation)
    if correlation is not None and correlation._ordered and isinstance(time := model.spec.time, str):
        model.spec.clock.check_order(model.design.frame[time])
    check_response(model)
    check_family(model)
    return model


def _time_of(correlation: Correlation | None) -> str | RowOrder | None:
    if correlation is None or not correlation._serial:
        return None
    return correlation._time or ROW_ORDER


def check_family(model: Model) -> None:
    """Refuse a family that cannot be fitted to this design."""
    family, sample = model.family, model.outline
    check_spread_is_seen(model)
    if model.integrator.by_rows and model.controls.method != "auto":
        raise ModelError(
            f'method="{model.controls.method}" needs one grouping factor, and no row-wise errors, '
            "censoring or family. Leave method out."
        )
    needed = (
        sample.X.shape[1]
        + len(model.design.d_names) * bool(family.response.dispersion and not model.spec.known_variances)
        + len(model.design.e_names)
        + family.n_shape_parameters
    )
    needed += 0 if model.correlation is None else len(model.correlation._range()[0])
    for law, name, grouping in zip(family.effects, model.factor_names, sample.groupings, strict=True):
        law._check_factor(name, grouping.n_levels, grouping.blocks)
        needed += law._least_parameters(grouping.blocks)
    if needed >= sample.nobs + (family.response.support.discrete or model.spec.known_variances):
        raise ModelError(
            f"The model has {needed:,} parameters or more for only {sample.nobs:,} rows. "
            "Drop some terms, or choose a simpler family."
        )


def check_structure(design: Design, sample: Sample, correlation: Correlation | None) -> None:
    """Refuse a correlation that the data cannot tell from the other parts of the model."""
    if correlation is None:
        return
    (order, schedule), factor, series = sample.schedule(), design.series.name, sample.series
    # In pairs a fixed step apart, any serial correlation is exchangeable.
    in_pairs = schedule.sizes.max() == 2 and np.ptp(schedule.gaps) <= 1e-9 * schedule.gaps.max()
    ones = np.ones((len(order), 1))
    if (in_pairs or not correlation._serial) and series.blocks and spans(series.Z, ones):
        raise ModelError(
            f"{correlation!r} cannot be told from the random intercept of {factor} in these data: both give "
            f"all rows of a group one correlation. Leave one of them out, as in (0 + x|{factor})."
        )
    root_weights = ones if sample.weights is None else np.sqrt(sample.weights)[:, None]
    effects = [np.linalg.qr((series.Z[:, b] * root_weights)[order])[0] for b in block_slices(series.blocks)]
    dispersion = ones[:, :0] if sample.D is None else np.linalg.qr(sample.D[order])[0]
    if dispersion.size and correlation._confounded(schedule, [], dispersion):
        owners = "occasions" if correlation._by is None else f"occasions and the levels of {correlation._by}"
        raise ModelError(
            f"{correlation!r} cannot be told from dispersion={design.spec.dispersion!r}: both give the "
            f"{owners} their own variances. Take the {owners} out of the dispersion."
        )
    if effects and correlation._confounded(schedule, effects, dispersion):
        raise ModelError(
            f"{correlation!r} cannot be told from the random effects of {factor}, as it can give a group's "
            f'rows the same covariance by itself. Leave the random term out, and add group="{factor}".'
        )
