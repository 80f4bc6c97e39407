"""The error of the log-likelihood on simulated designs, and how far the estimates fall short of its maximum.

    python benchmarks/accuracy.py                # every design
    python benchmarks/accuracy.py censored skew  # those whose names hold any of these words

The truth comes from a fine grid for two nested intercepts, and otherwise from importance sampling, whose
standard error is shown. The shortfall is what Newton's step would gain on the true log-likelihood.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from tables import markdown

import mixedrobust as mr
from mixedrobust.integrators.factor_law import FactorLaw
from mixedrobust.integrators.sampling.check import true_loglik
from mixedrobust.integrators.sampling.levels import log_prior

DRAWS, DRAWS_FOR_SLOPES = 1500, 100
ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t": lambda rng, n: rng.standard_t(2.5, n),
    "wild": lambda rng, n: rng.normal(size=n) * np.where(rng.random(n) < 0.1, 10, 1),
    "skew": lambda rng, n: rng.exponential(size=n) - 1,
    "none": lambda rng, n: np.zeros(n),
}


def simulate(
    levels, rows=3, *, inside=None, across=None, sd=(1, 2), errors="t", effects="normal", slopes=0, seed=2
):
    """Levels of b, of which so many lie `inside` each level of a, or which run `across` so many of them.

    Three levels of a make one of c. `sd` is that of a's effects and then of b's.
    """
    rng, b = np.random.default_rng(seed), np.repeat(np.arange(levels), rows)
    a = b // inside if inside else rng.integers(0, across or 1, len(b))
    data = pd.DataFrame({"a": a, "b": b, "c": a // 3})
    y = sd[0] * ERRORS[effects](rng, a.max() + 1)[a] + sd[1] * ERRORS[effects](rng, levels)[b]
    for number, name in enumerate("xzw"):
        data[name] = rng.normal(size=len(b))
        y += data[name] * ((number == 0) + (number < slopes) * rng.normal(size=levels)[b])
    return data.assign(y=y + ERRORS[errors](rng, len(b)))


RESPONSES = {
    "binary": lambda rng, eta: rng.random(len(eta)) < special.expit(eta),
    "counts": lambda rng, eta: rng.poisson(np.exp(eta)),
    "large counts": lambda rng, eta: rng.poisson(np.exp(eta + 10)),
    "zeros": lambda rng, eta: rng.poisson(np.exp(eta + 1)) * (rng.random(len(eta)) < 0.7),
    "ordinal": lambda rng, eta: np.searchsorted([-2, 0, 1], eta + rng.logistic(size=len(eta))),
}


def discrete(response, *design, **options):
    """The data of `simulate`, with a response of that kind in place of the errors."""
    data = simulate(*design, errors="none", **options)
    return data.assign(y=RESPONSES[response](np.random.default_rng(3), data["y"].to_numpy()))


def sampled(likelihood, theta, draws, times=1):
    """The true log-likelihood and its standard error. Every θ gets the same random numbers."""
    return true_loglik(likelihood, theta, times * draws, np.random.default_rng(0))[:2]


def on_a_grid(likelihood, theta, draws, fineness=40):
    """The same for the intercepts of b nested in those of a, by sums over both, without error."""
    rows, (outer, inner) = likelihood.problem.rows, likelihood.problem.rows.groupings
    laws = [FactorLaw(block, theta) for block in likelihood.scale_blocks]
    roots = [law.root[0, 0] * grouping.Z[0, 0] for law, grouping in zip(laws, rows.groupings, strict=True)]
    step, reach = max(map(abs, roots)) / fineness, max(1000, 7 * fineness)
    points = step * np.arange(-reach, reach + 1)

    def masses(law, root):
        """Each point's probability, from a hundred values about it, since a skew law may have an edge."""
        near = points[:, None] + step * np.linspace(-0.495, 0.495, 100)
        width = np.copysign(max(abs(root), step / 100), root)
        return np.exp(log_prior(law, near[..., None] / width)).mean(1) * step / abs(width)

    eta = likelihood.located(theta, laws)[:, None] + points
    densities = likelihood.row_law(theta, False).log_density(np.arange(len(eta)), eta)
    cells = pd.DataFrame(densities).groupby(inner.codes).sum().to_numpy()
    peaks, moves = cells.max(1, keepdims=True), masses(laws[1], roots[1])
    given_outer = peaks + np.log(
        [np.correlate(cell, moves, "same") + 1e-300 for cell in np.exp(cells - peaks)]
    )
    owner = pd.Series(outer.codes).groupby(inner.codes).first()
    groups = pd.DataFrame(given_outer).groupby(owner).sum().to_numpy()
    return special.logsumexp(groups, b=masses(laws[0], roots[0]), axis=1).sum() + likelihood.unit_shift, 0.0


class Design(NamedTuple):
    name: str
    formula: str
    data: Callable[[], pd.DataFrame]
    options: dict
    truth: Callable = sampled


TWO, ROW_T = "~ x + (1|a) + (1|b)", {"errors": "row-t"}
SEEN, CENSORED = f"y {TWO}", f"censored(y, left=0) {TWO}"
SLOPES, CLOSELY = partial(simulate, 300, 5, slopes=1), partial(sampled, times=20)
BINARY, COUNTS = {"family": "binomial"}, {"family": "poisson"}
ZEROS = COUNTS | {"zeros": "~ 1"}
BINARY_ROWS, COUNTED_ROWS = partial(discrete, "binary"), partial(discrete, "counts", sd=(0.7, 1))
DESIGNS = [
    Design("One effect, row-t", "y ~ x + (1|b)", partial(simulate, 800), ROW_T, CLOSELY),
    Design(
        "One effect, wholly censored levels",
        "censored(y, left=0) ~ x + (1|b)",
        partial(simulate, 800, sd=(0, 4), errors="normal"),
        {},
        CLOSELY,
    ),
    Design("Two effects, row-t", "y ~ x + (x|b)", SLOPES, ROW_T, CLOSELY),
    Design("Two effects, a tenth wild", "y ~ x + (x|b)", partial(SLOPES, errors="wild"), ROW_T, CLOSELY),
    Design(
        "Two effects, censored", "censored(y, left=0) ~ x + (x|b)", partial(SLOPES, sd=(0, 4)), {}, CLOSELY
    ),
    Design("Three effects, row-t", "y ~ x + (x + z|b)", partial(simulate, 200, 6, slopes=2), ROW_T, CLOSELY),
    Design("Nested, row-t", SEEN, partial(simulate, 800, inside=5), ROW_T, on_a_grid),
    Design("Nested in pairs, row-t", SEEN, partial(simulate, 600, inside=2, sd=(2, 0.8)), ROW_T, on_a_grid),
    Design("Nested, a tenth wild", SEEN, partial(simulate, 400, inside=5, errors="wild"), ROW_T, on_a_grid),
    Design(
        "Nested, wholly censored levels",
        CENSORED,
        partial(simulate, 600, inside=3, sd=(4, 4), errors="normal"),
        {},
        on_a_grid,
    ),
    Design(
        "Nested, t effects and row-t",
        SEEN,
        partial(simulate, 400, inside=3, sd=(1, 1), effects="t"),
        {"random": "t", **ROW_T},
        on_a_grid,
    ),
    Design(
        "Nested, skew effects",
        SEEN,
        partial(simulate, 600, inside=3, sd=(1.5, 1.5), errors="normal", effects="skew"),
        {"random": "skew-normal"},
        on_a_grid,
    ),
    Design(
        "Nested, skew errors",
        SEEN,
        partial(simulate, 400, inside=3, errors="skew"),
        {"errors": "row-exgaussian"},
        partial(on_a_grid, fineness=400),
    ),
    Design("Three levels, row-t", f"{SEEN} + (1|c)", partial(simulate, 400, inside=2, sd=(1, 1)), ROW_T),
    Design(
        "Nested, slopes, row-t", "y ~ x + (1|a) + (x|b)", partial(simulate, 300, 5, inside=5, slopes=1), ROW_T
    ),
    Design("Crossed with 12, row-t", SEEN, partial(simulate, 800, across=12), ROW_T),
    Design("Crossed with 12, censored", CENSORED, partial(simulate, 800, across=12), {}),
    Design("Crossed with 12, a tenth wild", SEEN, partial(simulate, 400, across=12, errors="wild"), ROW_T),
    Design("Crossed with 150, row-t", SEEN, partial(simulate, 200, across=150, sd=(1.5, 2)), ROW_T),
    Design(
        "Four effects, row-t",
        "y ~ x + (x + z + w|b)",
        partial(simulate, 200, 8, slopes=3),
        ROW_T,
        partial(sampled, times=30),
    ),
    Design("Binary, one effect", "y ~ x + (1|b)", partial(BINARY_ROWS, 800, sd=(0, 4)), BINARY, CLOSELY),
    Design("Binary, nested", SEEN, partial(BINARY_ROWS, 600, inside=5), BINARY, on_a_grid),
    Design(
        "Binary, nested, SDs of 3 and 5",
        SEEN,
        partial(BINARY_ROWS, 400, 4, inside=4, sd=(3, 5)),
        BINARY,
        on_a_grid,
    ),
    Design(
        "Binary, nested, t effects",
        SEEN,
        partial(BINARY_ROWS, 300, 8, inside=4, sd=(1, 1), effects="t"),
        BINARY | {"random": "t"},
        on_a_grid,
    ),
    Design(
        "Binary, nested, skew effects",
        SEEN,
        partial(BINARY_ROWS, 300, 8, inside=4, effects="skew"),
        BINARY | {"random": "skew-normal"},
        on_a_grid,
    ),
    Design(
        "Binary, nested, slopes",
        "y ~ x + (1|a) + (x|b)",
        partial(BINARY_ROWS, 200, 8, inside=5, slopes=1),
        BINARY,
    ),
    Design("Binary, crossed with 40", SEEN, partial(BINARY_ROWS, 400, 4, across=40), BINARY),
    Design(
        "Binary, crossed with 12, SD of 5", SEEN, partial(BINARY_ROWS, 400, 4, across=12, sd=(1, 5)), BINARY
    ),
    Design(
        "Binary, four effects",
        "y ~ x + (x + z + w|b)",
        partial(BINARY_ROWS, 100, 12, slopes=3),
        BINARY,
        partial(sampled, times=10),
    ),
    Design("Counts, nested", SEEN, partial(COUNTED_ROWS, 400, inside=5), COUNTS, on_a_grid),
    Design("Counts, crossed with 12", SEEN, partial(COUNTED_ROWS, 400, across=12), COUNTS),
    Design(
        "Counts near 20,000, crossed with 12",
        SEEN,
        partial(discrete, "large counts", 200, across=12, sd=(0.7, 1)),
        COUNTS,
    ),
    Design(
        "Counts with extra zeros, nested",
        SEEN,
        partial(discrete, "zeros", 400, inside=5, sd=(0.7, 1)),
        ZEROS,
        on_a_grid,
    ),
    Design(
        "Counts with extra zeros, crossed with 12",
        SEEN,
        partial(discrete, "zeros", 300, across=12, sd=(0.7, 1)),
        ZEROS,
    ),
    Design(
        "Ordinal, nested", SEEN, partial(discrete, "ordinal", 400, inside=5), {"family": "ordinal"}, on_a_grid
    ),
]


def measured(design):
    """The row of the table for one design."""
    data, start = design.data(), time.process_time()
    result = mr.fit(design.formula, data, **design.options)
    seconds, fit = time.process_time() - start, result._fit
    truth = partial(design.truth, fit.likelihood)
    true, error = truth(fit.theta, DRAWS)
    slopes = []
    for axis in fit.curvature.root.T:  # each is one standard error long
        room = np.minimum(fit.theta - fit.likelihood.lower, fit.likelihood.upper - fit.theta)
        length = np.min(room[axis != 0] / np.abs(axis[axis != 0]), initial=0.5)
        up, down = (truth(fit.theta + sign * length * axis, DRAWS_FOR_SLOPES)[0] for sign in (1, -1))
        slopes.append((up - down) / (2 * length))
    errors = {
        "As searched": fit.likelihood(fit.theta)[0] - true,
        "As reported": result.loglik - true,
        "Standard error": error,
        "Shortfall": np.sum(np.square(slopes)) / 2,
    }
    row = {"Design": design.name, "Levels": data["b"].nunique()} | {k: round(v, 3) for k, v in errors.items()}
    return row | {"Doubt": round(fit.likelihood.corrected(fit.theta).doubt, 3), "Seconds": seconds}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*")
    words = parser.parse_args().words
    chosen = [design for design in DESIGNS if not words or any(word in design.name for word in words)]
    print(markdown(pd.DataFrame(map(measured, chosen))))
