"""The standard analysis of a trial, timed against R's mmrm: REML, with a free covariance over ten visits.

    python benchmarks/trials.py

Both are timed in CPU seconds, from a frame in memory to the table of coefficients with Satterthwaite's df.
It needs Rscript with the mmrm package, which conda-forge has as r-mmrm.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from peers import run_r, timed_in_r
from tables import markdown

import mixedrobust as mr

_MMRM = """
suppressMessages(library(mmrm))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
data$patient <- factor(data$patient)
formula <- as.formula(paste(arguments[2], "+ us(visit | patient)"))
invisible(summary(mmrm(FEV1 ~ ARMCD + us(AVISIT | USUBJID), fev_data)))
seconds <- replicate(as.integer(arguments[3]), {
  used <- system.time({ fit <<- mmrm(formula, data); coef(summary(fit)) })
  used[["user.self"]] + used[["sys.self"]]
})
cat(min(seconds), format(as.numeric(logLik(fit)), digits = 15))
"""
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
        run_r(_BCVA, path := Path(folder, "bcva.csv"))
        return pd.read_csv(path).dropna()


def ours(data, repeats=3, **options):
    """The least CPU seconds, and the log-likelihood."""
    options, seconds = options or {"reml": True}, []
    for _ in range(repeats):
        start = time.process_time()
        fit = mr.fit(FORMULA, data, correlation=mr.Unstructured("visit", group="patient"), **options)
        fit.tidy()
        seconds.append(time.process_time() - start)
    return min(seconds), fit.loglik


def mmrm(data, repeats=2):
    return timed_in_r(_MMRM, FORMULA, data, repeats)


def against_mmrm(data):
    """One row of the table. Our time should be under a quarter of mmrm's."""
    (seconds, loglik), (peer_seconds, peer_loglik) = ours(data), mmrm(data)
    return {
        "Rows": f"{len(data):,}",
        "mixedrobust (s)": seconds,
        "mmrm (s)": peer_seconds,
        "Ratio": seconds / peer_seconds,
        "Gain in log-likelihood": loglik - peer_loglik,
    }


def growth(patients=1000):
    """What ten times the patients cost, which should be at most twelve times the time."""
    trials, rows = [simulated_trial(count) for count in (patients, 10 * patients)], {}
    for name, options in {"normal, REML": {"reml": True}, "t errors": {"errors": "t"}}.items():
        few, many = (ours(trial, 1, **options)[0] for trial in trials)
        rows[name] = {f"{patients:,} (s)": few, f"{10 * patients:,} (s)": many, "Ratio": many / few}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Model")


def main():
    trials = {"Simulated, 1,000 patients": simulated_trial(1000), "mmrm's bcva_data": bcva()}
    rows = {name: against_mmrm(data) for name, data in trials.items()}
    print(markdown(pd.DataFrame.from_dict(rows, orient="index").rename_axis("Trial")), end="\n\n", flush=True)
    print(markdown(growth()))


if __name__ == "__main__":
    main()
