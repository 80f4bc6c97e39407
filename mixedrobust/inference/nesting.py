"""Whether one model is a special case of another, judged by what they span, not by their text."""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.coordinates import block_slices
from mixedrobust.engines.sample import Grouping, Sample
from mixedrobust.errors import ModelError
from mixedrobust.families.distributions import Discrete
from mixedrobust.families.registry import LEAST_RANDOM_DF, Family
from mixedrobust.inference.fit import Fit
from mixedrobust.model.partitioned.pairing import paired_samples
from mixedrobust.triangles import spans


@dataclass(frozen=True)
class Nesting:
    """What stands between the likelihood-ratio statistic and a plain χ² law."""

    boundaries: int  # parameters that the smaller model holds on the edge of their range
    adds_skew: bool
    adds_masses: bool


def matching_rows(first: Fit, second: Fit) -> Ints | slice:
    """The rows of `first` in the order of `second`; an error unless they hold the same responses."""
    if first.model.partitioned or second.model.partitioned:
        _side_by_side(first, second)
        return slice(None)
    one, other = first.model.design, second.model.design
    _check_sizes(first, second)
    assert one.y is not None and other.y is not None
    if np.allclose(one.y, other.y, rtol=1e-12, atol=0):
        return slice(None)
    rows = one.index.get_indexer(other.index) if one.index.is_unique else np.array([-1])
    if rows.min() >= 0 and np.allclose(one.y[rows], other.y, rtol=1e-12, atol=0):
        return rows
    raise _different_responses(first, second)


def _check_sizes(first: Fit, second: Fit) -> None:
    one, other = first.model.sample.nobs, second.model.sample.nobs
    if one != other:
        raise ModelError(
            f"The fits use different rows ({one:,} and {other:,}), so their likelihoods do not "
            "compare. Drop the rows with missing values in any model's columns, and fit again."
        )


def _different_responses(first: Fit, second: Fit) -> ModelError:
    names = first.model.spec.response, second.model.spec.response
    what = f"rows or values of {names[0]}" if names[0] == names[1] else f"responses ({' and '.join(names)})"
    return ModelError(f"The fits use different {what}, so their likelihoods do not compare.")


def _side_by_side(first: Fit, second: Fit) -> tuple[Sample, Sample]:
    """The fits' samples with matching rows; for a Dask frame, small ones with the same spans."""
    if not (first.model.partitioned or second.model.partitioned):
        rows, sample = matching_rows(first, second), first.model.sample
        return sample if isinstance(rows, slice) else sample.take(rows), second.model.sample
    _check_sizes(first, second)
    if (pair := paired_samples(first.model, second.model)) is None:
        raise _different_responses(first, second)
    return pair


def nesting(small: Fit, large: Fit) -> Nesting | None:
    inner, outer = _side_by_side(small, large)
    effects = _effect_boundaries(inner, outer)
    counts = [
        _family_boundaries(small.model.family, large.model.family),
        # A further effect gives each mass a coordinate, for which zero is no boundary.
        0 if effects and large.model.family.discrete else effects,
        _correlation_boundaries(small, large, inner, outer),
    ]
    masses = [
        len(law.weights) for fit in (small, large) if isinstance(law := fit.parameters.effects[0], Discrete)
    ]
    if None in counts or masses != sorted(masses) or not _means_and_scales_nest(small, large, inner, outer):
        return None
    adds_skew = large.model.family.skewed and not small.model.family.skewed
    return Nesting(sum(count or 0 for count in counts), adds_skew, len(set(masses)) > 1)


def _means_and_scales_nest(small: Fit, large: Fit, inner: Sample, outer: Sample) -> bool:
    def log_weights(sample: Sample) -> Floats:
        return np.zeros(len(sample.y)) if sample.weights is None else np.log(sample.weights)

    def scales(sample: Sample) -> Floats:
        return np.ones((len(sample.y), 1)) if sample.D is None else sample.D

    offsets = inner.y - outer.y
    means = [inner.X] if np.allclose(inner.y, outer.y, rtol=1e-12, atol=0) else [inner.X, offsets]
    if small.model.family.skewed and small.model.family.centered != large.model.family.centered:
        means.append(inner.groupings[0].Z)
    spread = np.column_stack([scales(inner), log_weights(inner) - log_weights(outer)])
    return spans(outer.X, np.column_stack(means)) and spans(scales(outer), spread)


def _family_boundaries(small: Family, large: Family) -> int | None:
    if small.discrete != large.discrete or small.skewed > large.skewed or large.mirrored > small.mirrored:
        return None
    light = small.random_df == small.error_df == np.inf
    if small.joint != large.joint and not light:
        return None
    pairs = [(small.random_df, large.random_df), (small.error_df, large.error_df)][: 2 - large.joint]
    if any(outer is not None and inner != outer for inner, outer in pairs):
        return None
    if large.random_df is None and (small.random_df or np.inf) < LEAST_RANDOM_DF:
        return None
    return sum(outer is None and inner == np.inf for inner, outer in pairs)


def _effect_boundaries(inner: Sample, outer: Sample) -> int | None:
    """Each block of the smaller model's effects must lie within one block of the larger's."""
    for grouping in inner.groupings:
        hosts = [g for g in outer.groupings if _same_groups(grouping, g)]
        blocks = [host.Z[:, block] for host in hosts for block in block_slices(host.blocks)]
        for block in block_slices(grouping.blocks):
            if not any(spans(Z, grouping.Z[:, block]) for Z in blocks):
                return None
    return sum(g.Z.shape[1] for g in outer.groupings) - sum(g.Z.shape[1] for g in inner.groupings)


def _same_groups(one: Grouping, other: Grouping) -> bool:
    partner = np.zeros(one.n_levels, np.intp)
    partner[one.codes] = other.codes
    return one.n_levels == other.n_levels and np.array_equal(partner[one.codes], other.codes)


def _correlation_boundaries(small: Fit, large: Fit, inner: Sample, outer: Sample) -> int | None:
    one, other = small.model.correlation, large.model.correlation
    if other is None:
        return 0 if one is None else None
    if one is None:
        return int(other._positive)
    if not other._contains(one):
        return None
    # Times that differ by a constant within each group describe the same correlations.
    codes, shift = inner.groupings[0].codes, inner.times - outer.times
    one_each = np.zeros(inner.groupings[0].n_levels)
    one_each[codes] = shift
    return 0 if np.allclose(one_each[codes], shift) else None
