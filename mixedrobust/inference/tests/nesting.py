"""Whether one model is a special case of another, judged by what they span, not by their text."""

from dataclasses import dataclass, replace

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.formula import Design
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import (
    DEPENDENT_PATTERNS,
    SAME_RESPONSE,
    TRIAL_DIRECTIONS,
    UNMATCHED_PATTERN,
    ZERO_VARIANCE,
)
from mixedrobust.laws.family import Family
from mixedrobust.laws.law import Law, tail_boundaries
from mixedrobust.laws.mixing.constant import Normal
from mixedrobust.model.partitioned.pairing import comparable_responses, paired_samples
from mixedrobust.problem.sample import Grouping, Sample
from mixedrobust.triangles import spans


@dataclass(frozen=True)
class Nesting:
    """What stands between the likelihood-ratio statistic and a plain χ² law."""

    boundaries: int  # parameters that the smaller model holds on the edge of their range
    adds_skew: bool
    adds_masses: bool
    unidentified: str | None  # what has a parameter that means nothing under the smaller model


class DifferentResponsesError(ModelError):
    """Two fits have equally many rows, but their left sides have different values."""


def matching_rows(first: Fit, second: Fit) -> Ints | slice:
    """The rows of `first` in the order of `second`; an error unless they hold the same responses."""
    check_commensurate(first.model.family, second.model.family)
    if not _in_memory(first, second):
        _side_by_side(first, second)
        return slice(None)
    one, other = first.model.design, second.model.design
    _check_sizes(first, second)
    if (rows := rows_that_agree(one, other, *comparable_responses(one, other))) is None:
        raise _different_responses(first, second)
    return rows


def rows_that_agree(one: Design, other: Design, own: Floats, others: Floats) -> Ints | slice | None:
    """The order, by position or else by label, in which one design's values by row are the other's."""
    if np.allclose(own, others, rtol=SAME_RESPONSE, atol=0):
        return slice(None)
    rows = one.index.get_indexer(other.index) if one.index.is_unique else np.array([-1])
    return rows if rows.min() >= 0 and np.allclose(own[rows], others, rtol=SAME_RESPONSE, atol=0) else None


def check_commensurate(one: Family, other: Family) -> None:
    """Refuse to set a probability beside a density."""
    if one.response.support.discrete != other.response.support.discrete:
        dense, discrete = sorted((one, other), key=lambda family: family.response.support.discrete)
        raise ModelError(
            f"The likelihood of {discrete.name} is a probability and that of {dense.name} a density, so they "
            "do not compare. Judge each fit by its plot()."
        )


def _in_memory(*fits: Fit) -> bool:
    return all(fit.model.holds("design") for fit in fits)


def _check_sizes(first: Fit, second: Fit) -> None:
    one, other = first.model.outline.nobs, second.model.outline.nobs
    if one != other:
        raise ModelError(
            f"The fits use different rows ({one:,} and {other:,}), so their likelihoods do not "
            "compare. Drop the rows with missing values in any model's columns, and fit again."
        )


def _different_responses(first: Fit, second: Fit) -> ModelError:
    names = first.model.spec.response, second.model.spec.response
    counts = [sum(fit.model.n_censored.values()) for fit in (first, second)]
    if any(counts):
        return DifferentResponsesError(
            f"The fits use different responses, or censor them differently ({counts[0]:,} and "
            f"{counts[1]:,} rows are censored), so their likelihoods do not compare. Give both one "
            "left side."
        )
    values = "rows, events or trials" if first.model.spec.event else "rows or values"
    what = f"{values} of {names[0]}" if names[0] == names[1] else f"responses ({' and '.join(names)})"
    return DifferentResponsesError(f"The fits use different {what}, so their likelihoods do not compare.")


def _side_by_side(first: Fit, second: Fit) -> tuple[Sample, Sample]:
    """The fits' samples with matching rows; for a Dask frame, small ones with the same spans."""
    if _in_memory(first, second):
        rows, sample = matching_rows(first, second), first.model.sample
        return sample if isinstance(rows, slice) else sample.take(rows), second.model.sample
    _check_sizes(first, second)
    if (pair := paired_samples(first.model, second.model)) is None:
        raise _different_responses(first, second)
    return pair


def nesting(small: Fit, large: Fit) -> Nesting | None:
    if small.model.spec.reading is not large.model.spec.reading:
        return None
    inner, outer = _side_by_side(small, large)
    inner = _without_absorbed(small, large, inner, outer)
    # Other laws, and a correlation, tie the rows of a group together in ways that a covariance does not show.
    # Of a Dask frame's groups, only whether they are the same is known.
    regrouping = small.model.family.normal_effects and small.model.correlation is None
    regrouping &= _in_memory(small, large)
    kept = all(any(_same_groups(one, other) for other in outer.groupings) for one in inner.groupings)
    effects = _effect_boundaries(inner, outer) if regrouping or kept else None
    tails = _family_boundaries(
        replace(small.model.family, response=small.parameters.response), large.model.family, inner, outer
    )
    counts = [
        *tails,
        # A further effect gives each mass a coordinate, for which zero is no boundary.
        0 if effects and large.model.family.discrete else effects,
        _correlation_boundaries(small, large, inner, outer),
    ]
    masses = [law.n_masses for fit in (small, large) for law in fit.parameters.effects if law.n_masses]
    if None in counts or masses != sorted(masses) or not _means_and_scales_nest(small, large, inner, outer):
        return None
    one, other = small.model.family, large.model.family
    adds_skew = sum(law._skewed for law in other.effects) > sum(law._skewed for law in one.effects)
    adds_skew |= one.response.symmetric and not other.response.symmetric
    # Without contamination its precision means nothing, as the place of a mass without weight does not.
    mixings = tails if other.response.additive else tails[1:]
    unidentified = "a share of outliers" if any(count and count > 1 for count in mixings) else None
    boundaries = sum(count or 0 for count in counts)
    for feature, columns in _added_formulas(small, inner, outer).items():
        # With a coefficient for each cell, every cell has its own boundary. A trend has no value there.
        boundaries += columns.shape[1] - 1
        if len(np.unique(columns, axis=0)) > columns.shape[1]:
            unidentified = f"a trend in {feature}"
    return Nesting(boundaries, adds_skew, len(set(masses)) > 1, unidentified)


def _added_formulas(small: Fit, inner: Sample, outer: Sample) -> dict[str, Floats]:
    """The larger model's columns for features that the smaller one lacks altogether."""
    added = {
        "extra zeros": outer.E if inner.E is None else None,
        "extra spread": None if small.model.family.response.dispersion else outer.D,
    }
    return {feature: columns for feature, columns in added.items() if columns is not None}


def _without_absorbed(small: Fit, large: Fit, inner: Sample, outer: Sample) -> Sample:
    """The smaller sample, less a factor whose normal effects the larger model's correlation can mimic."""
    correlation, family = large.model.correlation, small.model.family
    if correlation is None or outer.own_series is None or not family.normal:
        return inner
    if small.model.correlation is not None and not _same_groups(inner.series, outer.series):
        return inner
    # The sum of the two covariances keeps the form only if the errors' scale follows the occasion.
    occasions = np.column_stack([np.ones(len(outer.y)), correlation._scale_columns(outer.times)])
    if inner.weights is not None or not (inner.D is None or spans(occasions, inner.D)):
        return inner
    for number, grouping in enumerate(inner.groupings):
        if _same_groups(grouping, outer.series) and correlation._absorbs(outer.times, grouping.Z):
            others = inner.groupings[:number] + inner.groupings[number + 1 :]
            return replace(inner, groupings=others, own_series=grouping)
    return inner


def _means_and_scales_nest(small: Fit, large: Fit, inner: Sample, outer: Sample) -> bool:
    def log_weights(sample: Sample) -> Floats:
        return np.zeros(len(sample.y)) if sample.weights is None else np.log(sample.weights)

    def scales(fit: Fit, sample: Sample) -> Floats:
        own, correlation = (
            np.ones((len(sample.y), 1)) if sample.D is None else sample.D,
            fit.model.correlation,
        )
        return (
            own if correlation is None else np.column_stack([own, correlation._scale_columns(sample.times)])
        )

    offsets = inner.y - outer.y
    means = [inner.X] if np.allclose(inner.y, outer.y, rtol=SAME_RESPONSE, atol=0) else [inner.X, offsets]
    if small.model.family.skewed and small.model.family.centered != large.model.family.centered:
        means += [
            g.Z for g, law in zip(inner.groupings, small.model.family.effects, strict=True) if law._skewed
        ]
    spread = np.column_stack([scales(small, inner), log_weights(inner) - log_weights(outer)])
    if large.model.spec.known_variances and not (
        small.model.spec.known_variances and np.allclose(spread[:, -1], 0)
    ):
        return False
    if inner.E is not None and (outer.E is None or not spans(outer.E, inner.E)):
        return False
    X = outer.X
    if large.parameters.response.thresholds is not None:  # they hold its intercept
        X = np.column_stack([np.ones(len(X)), X])
    return spans(X, np.column_stack(means)) and spans(scales(large, outer), spread)


def _family_boundaries(small: Family, large: Family, inner: Sample, outer: Sample) -> list[int | None]:
    """For each mixing law, its parameters on a boundary; None where it does not contain the smaller one."""
    light = small.response.always_normal and all(law._always_normal for law in small.effects)
    if small.joint != large.joint and not light:
        return [None]
    counts = [] if large.joint else [large.response.boundaries(small.response)]
    own = list(
        zip(inner.groupings, small.effects, strict=False)
    )  # an absorbed factor leaves only normal laws
    for grouping, law in zip(outer.groupings, large.effects, strict=True):
        # A factor that the smaller model lacks has no variance there, whatever its law.
        twin: Law = next((mine for other, mine in own if _same_groups(other, grouping)), Normal())
        counts.append(tail_boundaries(twin, law, True) if law._contains(twin) else None)
    return counts


def _effect_boundaries(inner: Sample, outer: Sample) -> int | None:
    """How many of the larger model's variances are zero under the smaller; None if it cannot mimic that one.

    The covariance of the rows is linear in each block's Ψ. So the smaller model is a special case if every
    one of its patterns is a combination of the larger's, and if those combinations are covariance matrices.
    """
    small, large = _blocks(inner), _blocks(outer)
    if not small or not large:
        return None if small else sum(block.width for block in large)
    gram = np.block([[one.products(other) for other in large] for one in large])
    sizes = np.sqrt(np.diag(gram))
    inverse = np.linalg.pinv(gram / np.outer(sizes, sizes), DEPENDENT_PATTERNS, hermitian=True) / np.outer(
        sizes, sizes
    )
    edges, rng = np.cumsum([len(block.pairs[0]) for block in large])[:-1], np.random.default_rng(0)

    def eigenvalues(mimic: Floats) -> Floats:
        parts = zip(large, np.split(mimic, edges), strict=True)
        return np.concatenate([np.linalg.eigvalsh(block.matrix(part)) for block, part in parts])

    typical = np.zeros(len(gram))
    for block in small:
        cross, own = np.vstack([host.products(block) for host in large]), np.diag(block.products(block))
        mimics = inverse @ cross
        if np.any(own - (cross * mimics).sum(axis=0) > UNMATCHED_PATTERN * own):
            return None
        # Every covariance matrix is a sum of some of rank one.
        for direction in np.vstack([np.eye(block.width), rng.normal(size=(TRIAL_DIRECTIONS, block.width))]):
            values = eigenvalues(mimics @ np.outer(direction, direction)[block.pairs])
            if values.min() < -ZERO_VARIANCE * values.max():
                return None
        typical += mimics @ np.eye(block.width)[block.pairs]
    values = eigenvalues(typical)
    return int((values < ZERO_VARIANCE * values.max()).sum())


@dataclass(frozen=True, eq=False)
class _CorrelatedEffects:
    """Random effects that may be correlated, on orthonormal columns `Z`.

    Entry (a, b) of their Ψ adds to the covariance of two rows in one group the pattern z_a z_b' + z_b z_a',
    or half of that on the diagonal.
    """

    codes: Ints
    Z: Floats

    @property
    def width(self) -> int:
        return self.Z.shape[1]

    @property
    def pairs(self) -> tuple[Ints, ...]:
        return np.triu_indices(self.width)

    def matrix(self, entries: Floats) -> Floats:
        matrix = np.empty((self.width, self.width))
        matrix[self.pairs] = matrix.T[self.pairs] = entries
        return matrix

    def products(self, other: "_CorrelatedEffects") -> Floats:
        """The inner products of the two blocks' patterns, from sums over the cells of their groups."""
        cells = np.unique(self.codes.astype(np.int64) << 32 | other.codes, return_inverse=True)[1]
        sums = np.array([np.bincount(cells, z * w) for z in self.Z.T for w in other.Z.T])
        table = (sums @ sums.T).reshape(self.width, other.width, self.width, other.width)
        (a, b), (c, d) = (index[:, None] for index in self.pairs), other.pairs
        return 2 * (table[a, c, b, d] + table[a, d, b, c]) / (1 + (a == b)) / (1 + (c == d))


def _blocks(sample: Sample) -> list[_CorrelatedEffects]:
    return [
        _CorrelatedEffects(grouping.codes, np.linalg.qr(Z)[0])
        for grouping in sample.groupings
        for Z in np.split(grouping.Z, np.cumsum(grouping.blocks)[:-1], axis=1)
    ]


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
    if not _same_groups(inner.series, outer.series):
        return None
    codes = inner.series.codes
    first = np.unique(codes, return_index=True)[1][codes]
    return 0 if other._suits(outer.times, one, inner.times, first) else None
