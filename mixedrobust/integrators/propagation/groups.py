"""Each outermost group's share of an approximate log-likelihood, for one factor or nested ones."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.propagation.levels import LevelSites
from mixedrobust.integrators.propagation.sweeps import Sweep, Sweeps
from mixedrobust.integrators.sparse.pattern import Columns
from mixedrobust.integrators.stacks import inverse_root, log_diagonal


def group_logliks(sweeps: Sweeps, sweep: Sweep, codes: Ints) -> Floats:
    """`codes` give each row's group, within which every level lies. The response is in its standard unit."""
    laws, owners = sweeps.laws, []
    logliks: Floats = np.bincount(codes, sweep.row_logliks)
    for grouping, sites, levels, mean in zip(
        sweeps.system.groupings, sweep.sites.levels, sweep.levels, sweep.marginals.means, strict=True
    ):
        owners.append(owner := np.empty(grouping.n_levels, np.intp))
        owner[grouping.codes] = codes
        if sites is None or levels is None:
            logliks -= np.bincount(owner, (mean * mean).sum(1)) / 2
        else:
            logliks += np.bincount(owner, levels.log_z - log_diagonal(inverse_root(sites.precision.T)))
    if len(laws) == 1:
        return logliks - log_diagonal(inverse_root(sweep.marginals.covs[0].T))
    by_column = np.concatenate([owner.repeat(law.block.q) for owner, law in zip(owners, laws, strict=True)])
    return logliks - np.bincount(by_column, _log_pivots(sweeps, sweep)) / 2


def _log_pivots(sweeps: Sweeps, sweep: Sweep) -> Floats:
    """Of the posterior precision of u. Those of a group's columns add up to its block's log determinant."""
    from scipy.sparse.linalg import splu

    groupings, laws, root_tau, priors = (
        sweeps.system.groupings,
        sweeps.laws,
        np.sqrt(sweep.sites.tau)[:, None],
        [],
    )
    for grouping, law, sites in zip(groupings, laws, sweep.sites.levels, strict=True):
        blocks, places = (
            (sites or LevelSites.of_prior(law, grouping.n_levels)).precision,
            np.arange(grouping.n_levels + 1),
        )
        priors.append(sparse.bsr_matrix((np.ascontiguousarray(blocks), places[:-1], places)))
    Z = Columns(groupings).design(
        [replace(g, Z=root_tau * g.Z @ law.root) for g, law in zip(groupings, laws, strict=True)]
    )
    A = sparse.csc_matrix(Z.T @ Z + sparse.block_diag(priors))
    factors = splu(A, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.log(factors.U.diagonal())[factors.perm_c]
