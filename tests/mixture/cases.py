"""Data for the mixture tests."""

import numpy as np
import pandas as pd

from mixedrobust import datasets

FORMULA = "rt ~ (1|child)"
TIMES = datasets.load("reaction_times")


def long(table):
    """A table of subjects by trials, with NaN for gaps, in the layout of the reaction times."""
    child, trial = np.nonzero(~np.isnan(table))
    return pd.DataFrame({"child": child, "trial": trial, "rt": table[child, trial]})


def simulate(n, d, *, weight=0.3, gap=2.0, sd=1.0, seed=0):
    """N(0, 1) with probability `weight`, else N(gap, sd²): the table, and who is in the second."""
    rng = np.random.default_rng(seed)
    second = rng.random((n, 1)) > weight
    return rng.normal(gap * second, np.where(second, sd, 1), (n, d)), second[:, 0]


def estimates(fit):
    return np.r_[fit.weights[0], fit.means]
