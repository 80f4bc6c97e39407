"""The packages that ours is timed against. Each is timed from a frame in memory to its coefficient table."""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

_LME4 = """
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(arguments[2])
for (bar in findbars(formula)) data[all.vars(bar[[3]])] <- lapply(data[all.vars(bar[[3]])], factor)
invisible(summary(lmer(Reaction ~ Days + (Days | Subject), sleepstudy)))
seconds <- sapply(seq_len(as.integer(arguments[3])), function(i) {
  start <- Sys.time()
  fit <<- suppressMessages(suppressWarnings(lmer(formula, data, REML = FALSE)))
  coef(summary(fit))
  as.numeric(Sys.time() - start, units = "secs")
})
cat(median(seconds), format(as.numeric(logLik(fit)), digits = 15))
"""

_GLMMTMB = """
suppressMessages(library(glmmTMB))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
invisible(summary(glmmTMB(Reaction ~ Days + (1 | Subject), lme4::sleepstudy)))
seconds <- sapply(seq_len(as.integer(arguments[3])), function(i) {
  start <- Sys.time()
  fit <<- suppressWarnings(glmmTMB(as.formula(arguments[2]), data, family = arguments[4]))
  coef(summary(fit))
  as.numeric(Sys.time() - start, units = "secs")
})
cat(median(seconds), format(-fit$fit$objective, digits = 15))
"""


def run_r(script, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "script.R").write_text(script)
        command = ["Rscript", Path(folder, "script.R"), *map(str, arguments)]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def timed_in_r(script, formula, data, repeats, *options):
    """The seconds and the log-likelihood that the script prints."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        seconds, loglik = run_r(script, path, formula, repeats, *options).split()
    return float(seconds), float(loglik)


def r_has(package):
    asked = f"cat(requireNamespace('{package}', quietly = TRUE))"
    return bool(shutil.which("Rscript")) and run_r(asked) == "TRUE"


def find(install):
    """Stop unless every peer is there; with `install`, fetch the missing ones first."""
    wanted = []
    if missing := [f"r-cran-{name.lower()}" for name in ("lme4", "glmmTMB") if not r_has(name)]:
        wanted += [["apt-get", "update"], ["apt-get", "install", "-y", *missing]]
    for name in ("mixedlm-rs", "glmm"):
        if not importlib.util.find_spec(name.replace("-", "_")):
            wanted += [[sys.executable, "-m", "pip", "install", name]]
    if wanted and not install:
        sys.exit("Peers are missing. Add --install, which runs:\n" + "\n".join(map(" ".join, wanted)))
    for command in wanted:
        subprocess.run(command, check=True)


def lme4(formula, data, repeats=1):
    """The median seconds of lme4's ML fit, and its log-likelihood."""
    return timed_in_r(_LME4, formula, data, repeats)


def glmmtmb(formula, data, repeats=1, family="t_family"):
    """The same for glmmTMB's fit, whose log-likelihood is Laplace's approximation."""
    return timed_in_r(_GLMMTMB, formula, data, repeats, family)


def from_lme4(name):
    """One of its data sets."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        run_r(f"write.csv(lme4::{name}, commandArgs(TRUE)[1], row.names = FALSE)", path)
        return pd.read_csv(path)


def insteval():
    return from_lme4("InstEval")


def glmm(formula, data, family, nodes):
    """Seconds and log-likelihood for the package of that name. One node is Laplace's method."""
    fit, data = importlib.import_module("glmm").fit, data.astype({"id": str})
    start = time.perf_counter()
    fitted = fit(data, formula, family.replace("-", ""), nagq=nodes)
    return time.perf_counter() - start, float(fitted.loglik)


def python_peer(name, data):
    """Seconds and log-likelihood for "statsmodels" or "mixedlm-rs" on the simulated data."""
    module = "statsmodels.regression.mixed_linear_model" if name == "statsmodels" else "mixedlm_rs"
    model = importlib.import_module(module).MixedLM
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        fit = model.from_formula("y ~ t + x + arm", data, groups=data["id"], re_formula="~t").fit(reml=False)
        pd.DataFrame({"estimate": fit.fe_params, "std_error": fit.bse_fe})
    return time.perf_counter() - start, float(fit.llf)
