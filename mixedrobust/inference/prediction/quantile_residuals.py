"""Normal scores of the responses in their own laws.

A discrete or censored response covers a range of probability, within which its place is drawn.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.inference.tolerances import LOST_TAIL, TAIL_STEP
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.rows import RowTraits


def normal_scores(
    law: ResponseLaw, lower: Floats, upper: Floats, eta: Floats, traits: RowTraits, places: Floats
) -> Floats:
    """For responses between these bounds, which are equal unless a row is censored. `places` are uniform."""
    before = lower - law.support.step(traits)
    chance = _between(law.cdf, before, upper, eta, traits, places)
    side, edge, share = np.where(chance > 0.5, 1, -1), upper.copy(), places.copy()
    # The smaller tail keeps its digits.
    if len(high := np.flatnonzero(side > 0)):
        edge[high], share[high] = lower[high], 1 - places[high]
        chance[high] = _between(
            law.survival, upper[high], before[high], eta[high], traits.take(high), share[high]
        )
    scores = special.ndtri(chance)
    # Only errors have an upper tail of their own. That of other laws is one less a rounded number.
    least = np.where((side > 0) & (not law.additive), LOST_TAIL, np.finfo(float).tiny)
    if len(lost := np.flatnonzero(chance < least)):
        tail = _log_tail(law, edge[lost], eta[lost], traits.take(lost), side[lost], share[lost])
        scores[lost] = special.ndtri_exp(np.fmin(tail, np.log(least[lost])))
    return -side * scores


def _between(
    tail: Callable[[Floats, Floats, RowTraits], Floats],
    outer: Floats,
    inner: Floats,
    eta: Floats,
    traits: RowTraits,
    share: Floats,
) -> Floats:
    """The tail beyond `outer`, and that share of what lies between it and `inner`. Either may be infinite."""
    seen = np.where(np.isfinite(inner), inner, outer)
    with np.errstate(all="ignore"):
        far = np.where(np.isfinite(outer), tail(np.where(np.isfinite(outer), outer, seen), eta, traits), 0)
        near = (
            far if np.array_equal(inner, outer) else np.where(np.isfinite(inner), tail(seen, eta, traits), 1)
        )
    return far + share * (near - far)


def _log_tail(
    law: ResponseLaw, y: Floats, eta: Floats, traits: RowTraits, side: Ints, share: Floats
) -> Floats:
    """Of a tail that the distribution function loses in rounding, as if the density fell geometrically.

    The tail has this `share` of a discrete response's own probability.
    """
    support = law.support
    room = np.minimum(y - support.low, support.high - y)
    step = support.step(traits) if support.discrete else TAIL_STEP * np.fmin(room, np.abs(y - eta))
    with np.errstate(all="ignore"):
        here, further = law.log_density(y, eta, traits), y + side * step
        fall = np.where(support.allows(further), here - law.log_density(further, eta, traits), np.inf)
        if support.discrete:
            return here + np.log(share + np.where(fall > 0, 1 / np.expm1(fall), 0))
        return here + np.log(step / fall)


def fixed_places(index: pd.Index, y: Floats) -> Floats:
    """A uniform number for each row, from its label and its response, so that no seed or order matters."""
    keys = pd.util.hash_pandas_object(pd.Series(y, index))
    repeats = keys.groupby(keys.to_numpy(), sort=False).cumcount().to_numpy(np.uint64)
    bits = pd.util.hash_array(keys.to_numpy() + repeats) >> np.uint64(12)
    return (bits + 0.5) / 2.0**52
