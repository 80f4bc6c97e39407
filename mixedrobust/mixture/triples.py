"""The choice of the triples of occasions on which the empirical likelihood rests."""

import math
from collections.abc import Iterator
from itertools import combinations, islice
from numbers import Integral

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import DataError, ModelError
from mixedrobust.mixture.sample import Measurements

DEFAULT_TRIPLES = 56  # all those of eight occasions
MAX_TRIPLES = 5000
_FEWEST_SUBJECTS = 10  # a triple has seven equations
_AMPLE_SUBJECTS = 30


def choose_triples(sample: Measurements, count: int | None, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """Standardised responses as subjects × occasions, with NaN for gaps, and `count` triples of columns.

    Triples that few subjects completed are passed over: their equations often have no solution.
    """
    _check_count(count, int(sample.occasion.max()) + 1)
    attendance = np.bincount(sample.occasion)
    fullest = np.sort(np.argsort(-attendance, kind="stable")[:3])
    most = int((sample.totals(np.isin(sample.occasion, fullest)) == 3).sum())
    if most < _FEWEST_SUBJECTS:
        raise DataError(
            f"Empirical likelihood needs at least {_FEWEST_SUBJECTS} groups with three measurements on the "
            f"same occasions, and there are {most}. With so few, try method='normal'."
        )
    needed = max(min(_AMPLE_SUBJECTS, most / 2), most / 20, _FEWEST_SUBJECTS)

    kept = attendance >= needed
    column, rows = np.cumsum(kept) - 1, kept[sample.occasion]
    table = np.full((len(sample.sizes), kept.sum()), np.nan)
    table[sample.subject[rows], column[sample.occasion[rows]]] = sample.standardized[rows]
    seen = ~np.isnan(table)

    # With gaps, start from the fullest triple, so that the shortest series are used too.
    first = [] if seen.all() else [tuple(column[fullest])]
    others = (
        triple
        for triple in _shuffled_triples(table.shape[1], rng)
        if triple not in first and seen[:, triple].all(axis=1).sum() >= needed
    )
    return table, np.array(sorted([*first, *islice(others, (count or DEFAULT_TRIPLES) - len(first))]))


def _check_count(count: int | None, occasions: int) -> None:
    limit = min(math.comb(occasions, 3), MAX_TRIPLES)
    if count is not None and not (isinstance(count, Integral) and 1 <= count <= limit):
        raise ModelError(
            f"With {occasions} occasions, triples must be a whole number from 1 to {limit}; got {count!r}."
        )


def _shuffled_triples(occasions: int, rng: np.random.Generator) -> Iterator[tuple[int, ...]]:
    """Distinct triples in random order; when there are very many, only `MAX_TRIPLES` of them."""
    if math.comb(occasions, 3) <= 2 * MAX_TRIPLES:
        every = list(combinations(range(occasions), 3))
        yield from (every[i] for i in rng.permutation(len(every)))
        return
    drawn: set[tuple[int, ...]] = set()
    while len(drawn) < MAX_TRIPLES:
        triple = tuple(sorted(rng.choice(occasions, 3, replace=False)))
        if triple not in drawn:
            drawn.add(triple)
            yield triple
