"""Starting points for continuous laws: from the maxima of simpler families, or robustly from the rows."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Floats
from mixedrobust.laws.blocks import MixingBlock
from mixedrobust.laws.continuous import ScaleBlock
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.regression import Regression, linked_regression
from mixedrobust.search.likelihood import MANY_GROUPS, Likelihood
from mixedrobust.search.newton import Climb
from mixedrobust.search.tolerances import (
    ALL_BUT_SYMMETRIC,
    FAR_BEHIND,
    FINALISTS,
    HOPELESS_PER_ROW,
    MILD_INFLATION,
    PLATEAU_SHAPE,
    TAME_GAIN_PER_ROW,
    WILD_RESIDUAL,
    WILD_SHARE,
)

_WIDER = np.exp(1.0)  # a step in the scale of the outliers


def loosened(likelihood: Likelihood, theta: Floats, heavy: bool = True) -> Floats:
    """A simpler family's maximum, moved off the boundaries where EM steps would stay for ever."""
    theta = likelihood.off_plateau(np.clip(theta, likelihood.lower, likelihood.upper))
    for block in likelihood.shapes:
        if heavy and block is not likelihood.response.skewness and block.near_limit(theta):
            theta[block.place] = block.starts[0]
            # A law with further starts has many maxima, and `other_tails` gives each start its scale.
            if isinstance(block, MixingBlock) and (likelihood.by_rows or len(block.starts) == 1):
                theta = _at_same_variance(likelihood, theta, block)
    if likelihood.jitter and (shape := likelihood.response.skewness):
        theta[shape.place] = np.clip(theta[shape.place], -PLATEAU_SHAPE, PLATEAU_SHAPE)
    problem = likelihood.problem
    for law, grouping in zip(likelihood.scale_blocks, problem.outline.groupings, strict=True):
        # A fifth of the standard error of one level's effect.
        theta = law.widened(theta, 0.2 * likelihood.spread(theta) * np.sqrt(grouping.n_levels / problem.nobs))
    return theta


def _at_same_variance(likelihood: Likelihood, theta: Floats, block: MixingBlock) -> Floats:
    """θ, scaled to the variance that it had with normal tails."""
    inflation = block.mixing(theta).moment(-1)
    return likelihood.rescaled(theta, block, inflation**-0.5) if inflation < MILD_INFLATION else theta


def has_mild_tails(likelihood: Likelihood, theta: Floats) -> bool:
    """Whether no mixing law adds much to a variance."""
    return all(block.mixing(theta).moment(-1) < MILD_INFLATION for block in likelihood.mixings)


def with_row_tails(likelihood: Likelihood, theta: Floats, source: Floats) -> Floats:
    """θ, with the errors of `source` if its own are normal where those of single rows may be heavy-tailed."""
    response = likelihood.response
    if likelihood.family.response.weighs_rows and all(block.near_limit(theta) for block in response.mixings):
        for block in (response.dispersion, *response.shapes):
            theta = block.with_values(theta, source[block.place])
    return theta


def robust_and_nested_starts(likelihood: Likelihood, nested: list[Climb]) -> list[Floats]:
    """The start from a regression, and the nested maxima that wild rows have not ruined.

    The first is left out if the errors discount no row; or if many groups put it far behind, and heavier
    tails gain the others too little for rows to be wild.
    """
    loose, problem = [loosened(likelihood, at.theta) for at in nested], likelihood.problem
    if nested and likelihood.response.skewness and not likelihood.family.response.weighs_rows:
        return loose
    robust, margin = regression_start(likelihood), HOPELESS_PER_ROW * problem.nobs
    if not nested:
        return [robust]
    objective = _roughly(likelihood).objective()
    value = objective(robust)[0]
    kept = [start for start, at in zip(loose, nested, strict=True) if at.loglik > value - margin]
    best = max(at.loglik for at in nested)
    if likelihood.jitter and problem.n_groups >= MANY_GROUPS and best > value + margin:
        tame = all(objective(start)[0] < best + TAME_GAIN_PER_ROW * problem.nobs for start in kept)
        return kept if tame else [robust, *kept]
    return [robust, *kept]


def _roughly(likelihood: Likelihood) -> Likelihood:
    """Its rough form, if that is the one that will steer."""
    return likelihood.roughly() if likelihood.jitter else likelihood


def off_symmetry(likelihood: Likelihood, theta: Floats) -> list[Floats]:
    """The skewed sides of θ, or θ itself if it has none."""
    return skewed_sides(likelihood, theta) or [theta]


def skewed_sides(likelihood: Likelihood, theta: Floats) -> list[Floats]:
    """θ with each way of skewing its errors that may pay, if they are all but symmetric."""
    block = likelihood.response.skewness
    if block is None or not block.sides or np.abs(theta[block.place]).max() > ALL_BUT_SYMMETRIC:
        return []
    return likeliest(likelihood, [block.with_values(theta, side) for side in block.sides])


def likeliest(likelihood: Likelihood, starts: list[Floats]) -> list[Floats]:
    """The starts without those that are far behind another."""
    if len(starts) == 1:
        return starts
    objective = likelihood.roughly().objective()
    logliks = np.array([objective(start)[0] for start in starts])
    return [starts[k] for k in np.flatnonzero(logliks >= logliks.max() - FAR_BEHIND)]


def other_tails(likelihood: Likelihood, theta: Floats) -> Iterator[Floats]:
    """θ with each further start of each mixing law, at about the same typical scale."""
    for block in likelihood.mixings:
        for start in block.starts[1:] * bool(block.estimated.any()):
            moved = block.with_values(theta, start)
            mixing = block.mixing(moved)
            yield likelihood.rescaled(moved, block, mixing.moment(0.25) ** 2)
            if block.fixed:
                # A fixed parameter may put the outliers so far out that they must carry the variance.
                yield likelihood.rescaled(moved, block, mixing.moment(-1) ** -0.5)
        if block.kind.far_starts and block.estimated.any() and not likelihood.by_rows:
            far = [
                block.with_values(theta, block.kind(*start).coordinates) for start in block.kind.far_starts
            ]
            objective = likelihood.objective()
            if (best := max([theta, *far], key=lambda point: objective(point)[0])) is not theta:
                yield best


def heaviest_tails(likelihood: Likelihood, theta: Floats) -> Iterator[Floats]:
    """With known variances, θ with each law's least df and a tight core.

    No σ can then absorb the studies that agree closely, so they may have a maximum of their own.
    """
    law = likelihood.family.response
    for block in likelihood.mixings if law.additive and law.fixed_dispersion else ():
        if (least := _least_df(block)) is not None:
            yield likelihood.rescaled(block.with_values(theta, least), block, 0.4)


def with_wild_groups(likelihood: Likelihood, theta: Floats) -> Iterator[Floats]:
    """If θ has wild rows, the same with the effects' least df, which may blame whole groups for them."""
    if likelihood.jitter and likelihood.family.response.weighs_rows and not has_mild_tails(likelihood, theta):
        for block in (law.mixing for law in likelihood.scale_blocks):
            if (least := _least_df(block)) is not None:
                yield block.with_values(theta, least)


def _least_df(block: MixingBlock) -> Floats | None:
    """Its coordinates, if the law's one parameter is an estimated df."""
    if [p.kind for p in block.parameters] == ["df"] and block.estimated.all():
        return block.coordinates({block.parameters[0].name: block.ends[0][0]})
    return None


def search_effort(problem: Problem) -> int:
    """Few groups make more and narrower maxima, and each start is cheap."""
    return 2 if problem.n_groups < MANY_GROUPS else 1


def skew_count(likelihood: Likelihood) -> int:
    """How many ways of being skewed to start from."""
    effort = 1 if len(likelihood.laws) > 1 else search_effort(likelihood.problem)
    sizes = [law.q for law in likelihood.scale_blocks if law.skewed]
    if likelihood.by_rows:  # climbs are costly, and the nested fit with normal errors has looked everywhere
        return sum(2 * effort if q == 1 else 1 + q * effort for q in sizes) + (len(sizes) > 1)
    return sum(2 + 2 * effort if q == 1 else min(4 + 4 * q, 24) * (1 + effort) // 2 for q in sizes)


def skew_starts(likelihood: Likelihood, symmetric: Floats, count: int, seed: int) -> list[Floats]:
    """Laws with the symmetric fit's mean and about its covariance, skewed in `count` ways.

    The factors take turns: while one tries its directions, the others keep their likeliest.
    """
    base = loosened(likelihood, symmetric, heavy=False)
    laws = {f: law for f, law in enumerate(likelihood.scale_blocks) if law.skewed}
    guided = len(laws) > 1 or any(law.q > 1 for law in laws.values())
    means = _roughly(likelihood).effect_means(base) if guided else None
    directions = {
        f: _directions(law, base, None if means is None else means[f], count, seed) for f, law in laws.items()
    }
    turns = [(f, number) for number in range(1, count) for f in laws]
    starts = []
    for turn, number in [(-1, 0), *turns][:count]:
        theta = base
        for f, law in laws.items():
            own = number if f == turn else 0
            theta = law.skewed_along(theta, directions[f][own], own)
            if not law.centered:
                mean = law.mixing.mixing(theta).half_normal_mean() * law.matrix(theta)[:, 0]
                theta[likelihood.beta] -= likelihood.problem.z_on_x(f) @ mean
        starts.append(theta)
    return starts


def _directions(law: ScaleBlock, base: Floats, means: Floats | None, count: int, seed: int) -> Floats:
    """Unit vectors: first where the posterior means are most skewed, then as far apart as possible."""
    if means is None:
        return np.resize([1.0, -1.0], (count, 1))
    pool = np.random.default_rng(seed).standard_normal((200 * law.q, law.q))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    seen = pool @ np.linalg.solve(law.matrix(base)[:, 1:], law.space.from_data @ means[:2000].T)
    seen -= seen.mean(1, keepdims=True)
    chosen = [pool[np.argmax((seen * seen * seen).sum(1))]]
    if law.q == 1:
        return np.resize([chosen[0], -chosen[0]], (count, 1))
    nearness = pool @ chosen[0]
    while len(chosen) < count:
        chosen.append(pool[np.argmin(nearness)])
        nearness = np.maximum(nearness, pool @ chosen[-1])
    return np.array(chosen)


def scattered(likelihood: Likelihood, theta: Floats, count: int, seed: int) -> list[Floats]:
    """Random starts around θ, with other tails and another balance of effects and errors."""
    rng, starts = np.random.default_rng(seed), []
    for _ in range(count):
        start = loosened(likelihood, theta)
        start[likelihood.effects] *= np.exp(rng.normal(0, 0.7, len(start[likelihood.effects])))
        for block in likelihood.shapes:
            start = block.with_values(start, block.starts[0] * rng.uniform(0.15, 3, len(block.lower)))
        starts.append(start)
    return starts


def through_wild_rows(likelihood: Likelihood, theta: Floats) -> list[Floats]:
    """Starts that fit the rows which θ discounts, where those say much of some combination of β.

    If half the rows of a rare level lie high and half low, each half has a maximum.
    """
    if not (likelihood.by_rows and likelihood.family.response.weighs_rows and likelihood.problem.p):
        return []
    rows = likelihood.problem.rows
    fixed = rows.fixed_part(theta[likelihood.beta])
    residual = np.clip(fixed, rows.lower, rows.upper) - fixed
    if not residual.any():
        return []
    wild = np.abs(residual) > WILD_RESIDUAL * np.median(np.abs(residual[residual != 0]))
    shares, axes = linalg.eigh(rows.X[wild].T @ rows.X[wild], rows.X.T @ rows.X)
    starts = []
    for axis in axes.T[shares > WILD_SHARE][-FINALISTS:]:
        along, start = rows.X[wild] @ axis, theta.copy()
        telling = np.abs(along) > np.abs(along).max() / 2
        start[likelihood.beta] += axis * np.quantile(
            residual[wild][telling] / along[telling], 0.5, method="lower"
        )
        starts.append(start)
    return starts


def regression_start(likelihood: Likelihood) -> Floats:
    """β from a fit without the random terms, with the residuals' variance shared out among the laws."""
    theta, laws = np.zeros(len(likelihood.lower)), likelihood.scale_blocks
    theta[likelihood.structure] = likelihood.problem.structure_range[0]
    for block in likelihood.shapes:
        theta[block.place] = block.starts[0]
    theta[likelihood.beta], spread = _regression(likelihood, theta)
    if likelihood.family.response.additive:
        theta = likelihood.response.dispersion.with_values(theta, np.log([spread * (0.6 if laws else 1)]))
    for law in laws:
        law.place_matrix(0.75 * spread * np.eye(law.q) / np.sqrt(sum(each.q for each in laws)), theta)
    return _with_room_for_outliers(likelihood, theta)


def _regression(likelihood: Likelihood, theta: Floats) -> Regression:
    """The fit without random terms. For a law with a link, its own parameters are written into θ.

    Least squares is no start for heavy tails: a few wild rows can put it in the basin of a far lower maximum.
    """
    problem, response = likelihood.problem, likelihood.response
    law = response.known(theta)
    if law.additive:
        return problem.robust_regression if law.weighs_rows or law.weighs_groups else problem.plain_regression
    rows, block = problem.pilot.rows, response.dispersion
    theta[block.place] = np.clip(0.0, block.lower, block.upper)
    theta[:] = response.zeros.at_logit(theta)
    response.place(law := law.started(rows.y), theta)
    fit = linked_regression(rows, law, likelihood.traits(theta, rows))
    if block.estimated.any():
        trials, eta = np.arange(block.lower[0], block.upper[0]), rows.fixed_part(fit.beta)
        trials = np.unique([block.off_plateau(block.with_values(theta, x))[block.place] for x in trials])
        with np.errstate(all="ignore"):
            traits = (likelihood.traits(block.with_values(theta, trial), rows) for trial in trials)
            logliks = [law.log_density(rows.y, eta, each).sum() for each in traits]
        theta[block.place] = trials[np.argmax(np.nan_to_num(logliks, nan=-np.inf))]
    return fit._replace(spread=min(fit.spread, likelihood.spread(theta)))


def _with_room_for_outliers(likelihood: Likelihood, theta: Floats) -> Floats:
    """Widen a class of outliers while that pays. Its tails are normal, so gross outliers would drag β."""
    objective = likelihood.objective()
    for block in likelihood.response.mixings:
        value = None
        while (wider := block.with_wider_outliers(theta, _WIDER)) is not None:
            value = objective(theta)[0] if value is None else value
            wider = block.with_values(theta, wider[block.place])
            if (higher := objective(wider)[0]) <= value + 1:
                break
            theta, value = wider, higher
    return theta
