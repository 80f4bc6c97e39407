"""The true log-likelihood at a point, by a route that shares no integral over the effects with the fit."""

import numpy as np
from scipy import sparse, special

from mixedrobust.arrays import Floats
from mixedrobust.integrators.by_rows import ByRows
from mixedrobust.integrators.interface import Integrator
from mixedrobust.integrators.propagation.likelihood import Propagation
from mixedrobust.integrators.sampling.levels import log_mean
from mixedrobust.integrators.sampling.one_factor import GroupSampler
from mixedrobust.integrators.sampling.rows import IndependentRows, Whitener
from mixedrobust.integrators.sampling.several_factors import FactorSampler
from mixedrobust.integrators.sparse.pattern import Columns
from mixedrobust.integrators.tolerances import DRAWS_BY_GROUP, DRAWS_OF_FACTORS, SAMPLING_WORK
from mixedrobust.laws.continuous import Continuous
from mixedrobust.laws.mixing.interface import NodeKernel
from mixedrobust.laws.response.scale_mixture import mixing_of
from mixedrobust.triangles import triangle

REPLICATES = 16  # independent estimates for each group, whose spread gives the standard error
FEWEST_DRAWS = 4 * REPLICATES


def true_loglik(
    likelihood: Integrator, theta: Floats, draws: int | None, rng: np.random.Generator
) -> tuple[float, float, int]:
    """The value, its standard error, and the number of draws, which is zero where the route is exact."""
    problem = likelihood.problem
    if likelihood.gaussian:
        return _normal_loglik(likelihood, theta), 0.0, 0
    if not problem.n_factors:
        return _loglik_without_effects(likelihood, theta), 0.0, 0
    if problem.n_factors > 1:
        assert isinstance(likelihood, Propagation)
        factors = FactorSampler(likelihood, theta)
        draws = draws or int(np.clip(SAMPLING_WORK / factors.cost, *DRAWS_OF_FACTORS))
        return *factors.loglik(draws, rng), draws
    groups = GroupSampler(likelihood, theta)
    count = (draws or int(np.clip(SAMPLING_WORK / groups.cost, *DRAWS_BY_GROUP))) // REPLICATES
    by_run = groups.weighted(1, 1, rng) if groups.exact else groups.weighted(REPLICATES, count, rng)
    estimates = np.vstack([special.logsumexp(each.log_terms, axis=(2, 3)) for each in by_run])
    return (float(estimates.sum()), 0.0, 0) if groups.exact else (*log_mean(estimates), count * REPLICATES)


def _loglik_without_effects(likelihood: Integrator, theta: Floats) -> float:
    """A sum over the nodes of each W, where the fit may have had a closed form."""
    problem, parameters = likelihood.problem, likelihood.decode(theta)
    if isinstance(likelihood, ByRows):
        eta = problem.rows.fixed_part(theta[likelihood.beta])
        return (
            float(likelihood.row_law(theta, False).tilted(eta, 0 * eta).log_z.sum()) + likelihood.unit_shift
        )
    rows, mixing = IndependentRows.of(problem, parameters), mixing_of(parameters.response)
    sizes, distances = (np.bincount(problem.whole.series.codes, x) for x in (rows.counts, rows.lower**2))
    groups = NodeKernel(mixing, sizes, False)(np.arange(len(sizes)), distances)
    return float(groups.log_density.sum() - rows.log_scales.sum())


def _normal_loglik(likelihood: Integrator, theta: Floats) -> float:
    """Penalised least squares, by a general sparse LU factorisation. REML's columns X have no penalty."""
    from scipy.sparse.linalg import splu

    problem, parameters = likelihood.problem, likelihood.decode(theta)
    sample, whiten = problem.whole, Whitener(problem, parameters)
    residual = whiten((sample.y - sample.X @ parameters.beta)[:, None])
    free = whiten(sample.X @ problem.coordinates.x_map) if likelihood.family.reml else residual[:, :0]
    columns, log_det = np.hstack([free, residual]), 2 * whiten.log_scales.sum()
    if sample.groupings:
        roots = [
            sparse.kron(sparse.identity(grouping.n_levels), law.root, "csr")
            for grouping, law in zip(sample.groupings, parameters.effects, strict=True)
            if isinstance(law, Continuous)
        ]
        Z = whiten.of_sparse(Columns(sample.groupings).design(sample.groupings)) @ sparse.block_diag(roots)
        A = sparse.csc_matrix(Z.T @ Z + sparse.identity(Z.shape[1]))
        factors = splu(A, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        u = factors.solve(Z.T @ columns)
        columns, log_det = np.vstack([columns - Z @ u, u]), log_det + np.log(factors.U.diagonal()).sum()
    *sizes, length = np.abs(triangle(columns).diagonal())
    if sizes:
        log_det += 2 * (np.log(sizes).sum() - np.linalg.slogdet(problem.coordinates.x_map)[1])
    return float(-0.5 * ((problem.nobs - len(sizes)) * np.log(2 * np.pi) + log_det + length**2))
