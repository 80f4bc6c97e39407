"""The search for the best masses, and for how many there should be.

Each size starts from the size below with one mass added, and from fresh random placements. Then masses
are moved onto groups, one at a time, for as long as that helps. All proposals run a few ECM steps
together, the best run on, and the winner is polished in every parameter.
"""

from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines import normal
from mixedrobust.engines.estimate import Candidate, Controls, Estimate, Parameters
from mixedrobust.engines.finishing import rest_on_boundary, to_estimate
from mixedrobust.engines.masses.batch import Batch, BatchEm, joined
from mixedrobust.engines.masses.layout import Layout
from mixedrobust.engines.masses.likelihood import MassLikelihood
from mixedrobust.engines.masses.moves import Guide, Proposer
from mixedrobust.engines.masses.polish import Fitted, batch_em, from_batch, merged, polish
from mixedrobust.engines.workspace import Workspace
from mixedrobust.families.distributions import Discrete
from mixedrobust.families.laws import Normal
from mixedrobust.families.registry import Family

MOST_SEARCHED = 30
_SIZES_WITHOUT_GAIN = 3
_MOST_ROUNDS = 12
_GAIN, _NEAR_MISS = 1e-3, 0.5
_MANY_MASSES = 4  # from here on, one fruitless round proves too little
_PROPOSAL_CELLS = 9000
_TYPICAL_EPS = 0.1


def likelihood_at(workspace: Workspace, family: Family, parameters: Parameters) -> MassLikelihood:
    (law,) = parameters.effects
    assert isinstance(law, Discrete)
    return MassLikelihood(workspace, family, Layout.holding(len(law.weights), family.mirrored))


def fit(
    workspace: Workspace, family: Family, controls: Controls, start: Parameters | None = None
) -> Estimate:
    if start is not None:
        return _refit(workspace, family, controls, start)
    penalty = 2.0 if family.criterion == "aic" else np.log(workspace.nobs)
    fits: dict[int, Estimate] = {}
    for size in family.sizes or range(1, min(MOST_SEARCHED, workspace.n_groups) + 1):
        found = _best(workspace, family, controls, size)
        fits[size] = to_estimate(found.likelihood, rest_on_boundary(found.likelihood, replace(found.at)))
        usable = [k for k in fits if not fits[k].collapsed] or list(fits)
        chosen = min(usable, key=lambda k: round(penalty * fits[k].n_params - 2 * fits[k].loglik, 4))
        if family.sizes is None and (size - chosen >= _SIZES_WITHOUT_GAIN or fits[size].collapsed):
            break
    counts = {size: likelihood_at(workspace, family, e.parameters).layout.count for size, e in fits.items()}
    notes, asked = list(fits[chosen].notes), chosen * (1 + family.mirrored)
    if counts[chosen] < asked:
        notes.append(
            f"Masses that coincided or held no group were merged: {counts[chosen]} of {asked} remain."
        )
    if len(fits) > 1 and chosen == max(fits) < workspace.n_groups:
        notes.append(f"The largest size tried, {chosen}, was the best. Give larger candidates to go on.")
    if unbounded := [str(size) for size in fits if size not in usable]:
        notes.append(
            f"Size {', '.join(unbounded)} was left out: it fits some groups exactly, and has no maximum."
        )
    table = tuple(Candidate(size, counts[size], fits[size].n_params, fits[size].loglik) for size in usable)
    return replace(fits[chosen], notes=tuple(notes), candidates=table)


def _refit(workspace: Workspace, family: Family, controls: Controls, start: Parameters) -> Estimate:
    """Keep every mass, so that the estimates line up with those of the fit that gave the start."""
    likelihood = likelihood_at(workspace, family, start)
    theta = likelihood.encode(start)
    rough = Fitted(likelihood, likelihood.landscape().begin(theta))
    rest = theta[likelihood.structure.start :]
    with np.errstate(all="ignore"):
        _, moved = batch_em(likelihood, rest).run(rough.as_batch(), 10, _GAIN)
    at = max(
        likelihood.landscape().begin(from_batch(likelihood, moved, rest)), rough.at, key=lambda a: a.loglik
    )
    return to_estimate(likelihood, rest_on_boundary(likelihood, polish(likelihood, at, controls).at))


def _best(workspace: Workspace, family: Family, controls: Controls, size: int) -> Fitted:
    size = min(size, workspace.n_groups)  # there is always a maximum with no more masses than groups
    key = family.mirrored, family.error_df, controls, size
    if key not in workspace.found:
        search = _search if workspace.scout is workspace else _finish_on_all_groups
        workspace.found[key] = search(workspace, family, controls, size)
    return workspace.found[key]


def _finish_on_all_groups(workspace: Workspace, family: Family, controls: Controls, size: int) -> Fitted:
    likelihood = MassLikelihood(workspace, family, Layout(size, family.mirrored))
    scouted = _best(workspace.scout, family, controls, size)
    one, rest = scouted.as_batch(), scouted.rest
    if scouted.likelihood.layout != likelihood.layout:
        # The whole may need the masses that merged on the share.
        rng = np.random.default_rng([controls.seed, size])
        proposer = Proposer(batch_em(scouted.likelihood, rest), _guide(workspace.scout, controls)[0], rng)
        one = proposer.padded(one, size, 1)
    at = likelihood.landscape().begin(from_batch(likelihood, one, rest))
    if scouted.likelihood.layout == likelihood.layout:
        at.informed_by(scouted.at, workspace.nobs / workspace.scout.nobs)
    return merged(polish(likelihood, at, controls), controls)


def _guide(workspace: Workspace, controls: Controls) -> tuple[Guide, Floats]:
    """From the normal fit: the guide for proposals, and the error structure with the two ε."""
    if Guide not in workspace.found:
        likelihood = normal.NormalLikelihood(workspace, Family(Normal(), Normal()))
        theta = normal.maximum(workspace, likelihood.family, Controls(seed=controls.seed)).theta
        solution = likelihood.solve(theta)[2]
        variance = float(np.exp(2 * theta[likelihood.log_sigma]))
        guide = Guide(
            solution.beta, np.linalg.cholesky(solution.beta_cov), likelihood.roots(theta)[0], variance
        )
        workspace.found[Guide] = guide, theta[likelihood.structure.start :]
    return workspace.found[Guide]


def _search(workspace: Workspace, family: Family, controls: Controls, size: int) -> Fitted:
    likelihood = MassLikelihood(workspace, family, Layout(size, family.mirrored))
    guide, rest = _guide(workspace, controls)
    rest = np.r_[rest[:-1], _TYPICAL_EPS if family.error_df is None else 1 / family.error_df]
    simpler = [_best(workspace, family, controls, size - 1)] if size > 1 else []
    if simpler:
        rest = simpler[0].rest.copy()
    simpler += [_best(workspace, nested, controls, size) for nested in family.nested()]
    if family.error_df is None and controls.method != "auto":
        rest[-1] = max(rest[-1], _TYPICAL_EPS)
    rng = np.random.default_rng([controls.seed, size])
    count = controls.starts or int(np.clip(_PROPOSAL_CELLS / workspace.n_groups, 12, 96))

    def attempt(rest: Floats, best: Fitted | None) -> Fitted | None:
        em = batch_em(likelihood, rest)
        with np.errstate(all="ignore"):
            proposer = Proposer(em, guide, rng)
            proposals = [proposer.fresh(size, count)]
            if best is None:
                proposals += [proposer.padded(other.as_batch(), size, count // 3 + 1) for other in simpler]
            elif size > 1:
                proposals.append(proposer.swapped(best.as_batch(), count))
            path, winner = _race(em, joined(proposals), None if best is None else best.at.loglik)
        # ECM is slow where masses overlap, so a near miss may still win once it is polished.
        if best is not None and not path[-1] > best.at.loglik - _NEAR_MISS:
            return None
        at = likelihood.landscape().begin(from_batch(likelihood, winner, rest))
        at.history[:0] = np.maximum.accumulate([value for value in path if value <= at.loglik]).tolist()
        return polish(likelihood, at, controls)

    best, idle = attempt(rest, None), 0
    assert best is not None
    for _ in range(_MOST_ROUNDS):
        found = attempt(best.rest, best)
        if (
            found
            and found.at.loglik > best.at.loglik + _GAIN
            and not likelihood.has_collapsed(found.at.theta)
        ):
            best, idle = found, 0
        elif (idle := idle + 1) >= (1 if size < _MANY_MASSES else 2):
            break
    best = merged(best, controls)
    for rival in simpler:
        if rival.at.loglik > best.at.loglik + 1e-6:
            same = MassLikelihood(workspace, family, rival.likelihood.layout)
            best = polish(same, same.landscape().begin(rival.at.theta), controls)
    return best


def _race(em: BatchEm, proposals: Batch, known: float | None) -> tuple[Floats, Batch]:
    """Run all briefly, and ever fewer for longer. Gives the winner's path, and the winner.

    Proposals that only find their way back to the `known` maximum give way to the others.
    """
    paths = np.empty((len(proposals), 0))
    for steps, share in ((6, 4), (12, 4), (60, 1)):
        more, proposals = em.run(proposals, steps, _GAIN / 10)
        repeats = np.zeros(len(more), bool) if known is None else np.abs(more[:, -1] - known) < _GAIN
        order = np.lexsort((-more[:, -1], repeats))
        distinct = np.r_[True, np.abs(np.diff(more[order, -1])) > _GAIN / 10]
        kept = order[distinct][: max(3, len(order) // share)]
        paths, proposals = np.hstack([paths, more])[kept], proposals[kept]
    return paths[0, np.r_[True, np.diff(paths[0]) != 0]], proposals[:1]
