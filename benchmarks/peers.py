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


def _r(script, *arguments):
    command = ["Rscript", "-e", script, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def _has_lme4():
    return bool(shutil.which("Rscript")) and _r("cat(requireNamespace('lme4', quietly = TRUE))") == "TRUE"


def find(install):
    """Stop unless every peer is there; with `install`, fetch the missing ones first."""
    wanted = []
    if not _has_lme4():
        wanted += [["apt-get", "update"], ["apt-get", "install", "-y", "r-cran-lme4"]]
    if not importlib.util.find_spec("mixedlm_rs"):
        wanted += [[sys.executable, "-m", "pip", "install", "mixedlm-rs"]]
    if wanted and not install:
        sys.exit("Peers are missing. Add --install, which runs:\n" + "\n".join(map(" ".join, wanted)))
    for command in wanted:
        subprocess.run(command, check=True)


def lme4(formula, data, repeats=1):
    """The median seconds of lme4's ML fit, and its log-likelihood."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.to_csv(path, index=False)
        seconds, loglik = _r(_LME4, path, formula, repeats).split()
    return float(seconds), float(loglik)


def insteval():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "insteval.csv")
        _r("write.csv(lme4::InstEval, commandArgs(TRUE)[1], row.names = FALSE)", path)
        return pd.read_csv(path)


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
