"""The standard analysis of a trial, timed against R's mmrm: REML, with a free covariance over ten visits.

    python benchmarks/trials.py

Both are timed from a frame in memory to the table of coefficients with Satterthwaite's df.
It needs Rscript with the mmrm package, which conda-forge has as r-mmrm.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from tables import markdown
from timing import in_python, side_by_side

import mixedrobust as mr

_BCVA = """
data <- with(mmrm::bcva_data, data.frame(patient = USUBJID, visit = AVISIT, arm = ARMCD, race = RACE,
                                         baseline = BCVA_BL, y = BCVA_CHG))
write.csv(data, commandArgs(TRUE)[1], row.names = FALSE)
"""
FORMULA = "y ~ baseline + race + arm*visit"


def simulated_trial(patients, visits=10, seed=0):
    """At each visit 3% of the patients drop out, and 5% of the rest stay away."""
    rng, week = np.random.default_rng(seed), np.arange(visits)
    spread = 1 + week / visits
    cov = (0.4 + 0.6 * 0.7 ** np.abs(week[:, None] - week)) * np.outer(spread, spread)
    treated, baseline = rng.integers(2, size=(patients, 1)), rng.normal(size=(patients, 1))
    y = baseline + 0.1 * treated * week + rng.multivariate_normal(np.zeros(visits), cov, patients)
    seen = np.cumprod(rng.random(y.shape) > 0.03, axis=1) * (rng.random(y.shape) > 0.05)
    patient, visit = np.nonzero(seen)
    return pd.DataFrame(
        {
            "patient": patient,
            "visit": [f"V{number:02}" for number in visit],
            "arm": np.array(["placebo", "treated"])[treated[patient, 0]],
            "race": rng.choice(["a", "b", "c"], patients)[patient],
            "baseline": baseline[patient, 0],
            "y": y[patient, visit],
        }
    )


def bcva():
    with tempfile.TemporaryDirectory() as folder:
        peers.run_r(_BCVA, path := Path(folder, "bcva.csv"))
        return pd.read_csv(path).dropna()


def fit_once(data, options):
    fit = mr.fit(FORMULA, data, correlation=mr.Unstructured("visit", group="patient"), **options)
    fit.tidy()
    return fit.loglik, fit.converged


def prepared(data, options):
    fit_once(simulated_trial(100, 3), options)
    return partial(fit_once, data, options)


def against_mmrm(data):
    """One row of the table. Our time should be under a quarter of mmrm's."""
    sides = {"mmrm": peers.mmrm(FORMULA, data), "ours": in_python(prepared, data, {"reml": True})}
    peer, ours = side_by_side(sides, 5).values()
    return {
        "Rows": f"{len(data):,}",
        "mixedrobust (s)": ours.seconds,
        "mmrm (s)": peer.seconds,
        "Ratio": ours.ratio,
        "Gain in log-likelihood": ours.loglik - peer.loglik,
    }


def growth(patients=1000):
    """What ten times the patients cost, which should be at most twelve times the time."""
    trials, rows = [simulated_trial(count) for count in (patients, 10 * patients)], {}
    for name, options in {"normal, REML": {"reml": True}, "t errors": {"errors": "t"}}.items():
        sides = {len(trial): in_python(prepared, trial, options) for trial in trials}
        few, many = (run.seconds for run in side_by_side(sides, 1).values())
        rows[name] = {f"{patients:,} (s)": few, f"{10 * patients:,} (s)": many, "Ratio": many / few}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Model")


def main():
    trials = {"Simulated, 1,000 patients": simulated_trial(1000), "mmrm's bcva_data": bcva()}
    rows = {name: against_mmrm(data) for name, data in trials.items()}
    print(markdown(pd.DataFrame.from_dict(rows, orient="index").rename_axis("Trial")), end="\n\n", flush=True)
    print(markdown(growth()))


if __name__ == "__main__":
    main()
