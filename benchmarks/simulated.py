"""The simulated data of the benchmarks: skew-t effects with 6 df, and t errors with 4."""

import numpy as np
import pandas as pd

FORMULA = "y ~ t + x + arm + (t|id)"


def simulate(n_groups, seed=0, rows=(6, 14)):
    """`rows` gives the fewest and the most rows of a group."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(rows[0], rows[1] + 1, n_groups)
    group = np.repeat(np.arange(n_groups), sizes)
    visit = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    t = (visit + rng.uniform(-0.3, 0.3, len(group))) * 2.5 / np.mean(rows)
    x = rng.standard_normal(len(group))
    treated = rng.random(n_groups) < 0.5

    folded, normal = np.abs(rng.standard_normal((n_groups, 1))), rng.standard_normal((n_groups, 2))
    effects = folded * [2.0, 0.4] + normal @ np.array([[0.8, 0.1], [0.0, 0.5]])
    effects /= np.sqrt(rng.gamma(3, 1 / 3, (n_groups, 1)))
    errors = rng.standard_normal(len(group)) / np.sqrt(rng.gamma(2, 1 / 2, n_groups))[group]

    y = 10 + t + 0.5 * x + treated[group] + effects[group, 0] + effects[group, 1] * t + errors
    arm = pd.Categorical.from_codes(treated[group].astype(int), ["control", "treated"])
    return pd.DataFrame({"y": y, "t": t, "x": x, "arm": arm, "id": group})


CROSSED_FORMULA = "y ~ frequency + native + (1|subject) + (1|word)"


def simulate_crossed(subjects=21, words=79, seed=0):
    """Every subject responds to every word, with normal effects and t errors of 4 df."""
    rng = np.random.default_rng(seed)
    subject, word = np.divmod(np.arange(subjects * words), words)
    frequency, native = rng.standard_normal(words)[word], subject % 2
    effects = rng.normal(0, 1, subjects)[subject] + rng.normal(0, 0.4, words)[word]
    y = 50 - 0.4 * frequency + native + effects + rng.standard_t(4, len(word))
    return pd.DataFrame({"y": y, "frequency": frequency, "native": native, "subject": subject, "word": word})


NESTED_FORMULA = "y ~ x + (1|district/school/pupil)"


def simulate_nested(pupils, seed=0):
    """Ten rows for each pupil, five pupils to a school and five schools to a district, with t effects."""
    rng = np.random.default_rng(seed)
    pupil = np.repeat(np.arange(pupils), 10)
    levels = {"district": pupil // 25, "school": pupil // 5, "pupil": pupil}
    effects = sum(rng.standard_t(4, codes.max() + 1)[codes] for codes in levels.values())
    x = rng.standard_normal(len(pupil))
    return pd.DataFrame({"y": 10 + x + effects + rng.standard_normal(len(pupil)), "x": x, **levels})


def simulate_discrete(n_groups, family, slopes=False):
    """Binary rows, or negative binomial counts of size 2, with normal effects and 6 to 14 rows a group."""
    data, rng = simulate(n_groups), np.random.default_rng(1)
    effects = (rng.standard_normal((n_groups, 2)) @ np.array([[1.0, 0.1], [0.0, 0.5]]))[data["id"]]
    eta = -0.5 + (0.4 + slopes * effects[:, 1]) * data["t"] + 0.5 * data["x"] + effects[:, 0]
    eta += 0.5 * data["arm"].cat.codes
    if family == "binomial":
        return data.assign(y=(rng.logistic(size=len(data)) < eta).astype(int))
    return data.assign(y=rng.poisson(rng.gamma(2, np.exp(eta + 1) / 2)))
