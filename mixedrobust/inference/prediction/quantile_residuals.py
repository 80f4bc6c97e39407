"""Normal scores of the responses in their own laws (Dunn and Smyth, 1996).

A discrete or censored response covers a range of probability, within which its place is drawn.
"""

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.inference.tolerances import LOST_TAIL, TAIL_STEP
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.rows import RowTraits


def normal_scores(
    law: ResponseLaw, lower: Floats, upper: Floats, eta: Floats, traits: RowTraits, places: Floats
) -> Floats:
    """For responses between these bounds, which are equal unless a row is censored. `places` are uniform."""
    seen = np.where(np.isfinite(lower), lower, upper)
    with np.errstate(all="ignore"):
        below = np.where(np.isfinite(lower), law.cdf_below(seen, eta, traits), 0)
        within = np.where(
            np.isfinite(upper), law.cdf(np.where(np.isfinite(upper), upper, seen), eta, traits), 1
        )
    chance = below + places * (within - below)
    scores = special.ndtri(chance)
    for side, lost, end, share in (
        (-1, chance < LOST_TAIL, upper, places),
        (1, chance > 1 - LOST_TAIL, lower, 1 - places),
    ):
        if len(rows := np.flatnonzero(lost)):
            tail = _log_tail(law, end[rows], eta[rows], traits.take(rows), side, share[rows])
            scores[rows] = -side * special.ndtri_exp(np.fmin(tail, np.log(LOST_TAIL)))
    return scores


def _log_tail(
    law: ResponseLaw, y: Floats, eta: Floats, traits: RowTraits, side: int, share: Floats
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
