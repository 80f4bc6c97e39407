"""The packages that ours is timed against. Each is timed from a frame in memory to its coefficient table."""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
from simulated import FORMULA, simulate, simulate_discrete
from timing import Run, in_python

# A peer's script warms its package and defines `fitted`, which returns the log-likelihood.
_SERVER = """
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(arguments[2])
invisible(suppressMessages({{ {script} }}))
requests <- file("stdin", "r")
cat("ready\\n")
while (length(readLines(requests, 1))) {{
  start <- Sys.time()
  loglik <- suppressMessages(suppressWarnings(fitted()))
  cat(as.numeric(Sys.time() - start, units = "secs"), format(as.numeric(loglik), digits = 15), "\\n")
}}
"""

_LME4 = """
library(lme4)
for (name in grep("|", labels(terms(formula)), fixed = TRUE, value = TRUE))
  for (group in all.vars(str2lang(name)[[3]])) data[[group]] <- factor(data[[group]])
summary(lmer(Reaction ~ Days + (Days | Subject), sleepstudy))
fitted <- function() { fit <- lmer(formula, data, REML = FALSE); coef(summary(fit)); logLik(fit) }
"""

_GLMMTMB = """
library(glmmTMB)
summary(glmmTMB(Reaction ~ Days + (1 | Subject), lme4::sleepstudy))
fitted <- function() {
  fit <- glmmTMB(formula, data, family = arguments[3])
  coef(summary(fit))
  -fit$fit$objective
}
"""

_MMRM = """
library(mmrm)
data$patient <- factor(data$patient)
summary(mmrm(FEV1 ~ ARMCD + us(AVISIT | USUBJID), fev_data))
fitted <- function() { fit <- mmrm(formula, data); coef(summary(fit)); logLik(fit) }
"""


def run_r(script, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "script.R").write_text(script)
        command = ["Rscript", Path(folder, "script.R"), *map(str, arguments)]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@contextmanager
def in_r(script, formula, data, *options):
    """A side for `side_by_side`: an R process that fits the model whenever it is asked."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        Path(folder, "script.R").write_text(_SERVER.format(script=script))
        command = ["Rscript", Path(folder, "script.R"), path, formula, *options]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

            def run():
                print(file=process.stdin, flush=True)
                return Run(*map(float, process.stdout.readline().split()))

            if process.stdout.readline() != "ready\n":
                sys.exit("R could not prepare the peer.")
            yield run


def r_has(package):
    asked = f"cat(requireNamespace('{package}', quietly = TRUE))"
    return bool(shutil.which("Rscript")) and run_r(asked) == "TRUE"


def r_is_slowed_by_blas():
    """Debian's R may come with the reference BLAS, which makes lme4 four times slower on crossed factors."""
    return not shutil.which("Rscript") or "/blas/" in run_r('cat(extSoftVersion()[["BLAS"]])')


def find(install):
    """Stop unless every peer is there; with `install`, fetch the missing ones first."""
    wanted = []
    missing = [f"r-cran-{name.lower()}" for name in ("lme4", "glmmTMB") if not r_has(name)]
    if missing := missing + ["libopenblas0-pthread"] * r_is_slowed_by_blas():
        wanted += [["apt-get", "update"], ["apt-get", "install", "-y", *missing]]
    for name in ("mixedlm-rs", "glmm"):
        if not importlib.util.find_spec(name.replace("-", "_")):
            wanted += [[sys.executable, "-m", "pip", "install", name]]
    if wanted and not install:
        sys.exit("Peers are missing. Add --install, which runs:\n" + "\n".join(map(" ".join, wanted)))
    for command in wanted:
        subprocess.run(command, check=True)


def lme4(formula, data):
    """Its normal fit by ML."""
    return in_r(_LME4, formula, data)


def glmmtmb(formula, data, family):
    """Its log-likelihood is Laplace's approximation."""
    return in_r(_GLMMTMB, formula, data, family)


def mmrm(formula, data):
    """By REML, with a free covariance over each patient's visits."""
    return in_r(_MMRM, f"{formula} + us(visit | patient)", data)


def from_lme4(name):
    """One of its data sets."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        run_r(f"write.csv(lme4::{name}, commandArgs(TRUE)[1], row.names = FALSE)", path)
        return pd.read_csv(path)


def insteval():
    return from_lme4("InstEval")


def glmm(make_data, formula, family, nodes):
    """The package of that name. One node is Laplace's method."""
    return in_python(_glmm, make_data, formula, family, nodes)


def _glmm(make_data, formula, family, nodes):
    def fitted(data):
        return float(fit(data, formula, family.replace("-", ""), nagq=nodes).loglik), True

    fit, data = importlib.import_module("glmm").fit, make_data().astype({"id": str})
    fitted(simulate_discrete(30, family).astype({"id": str}))
    return lambda: fitted(data)


def python_peer(name, make_data):
    """Either "statsmodels" or "mixedlm-rs", on the simulated data."""
    return in_python(_python_peer, name, make_data)


def _python_peer(name, make_data):
    def fitted(data):
        fixed = FORMULA.rpartition("+")[0]
        fit = model.from_formula(fixed, data, groups=data["id"], re_formula="~t").fit(reml=False)
        pd.DataFrame({"estimate": fit.fe_params, "std_error": fit.bse_fe})
        return float(fit.llf), True

    module = "statsmodels.regression.mixed_linear_model" if name == "statsmodels" else "mixedlm_rs"
    model, data = importlib.import_module(module).MixedLM, make_data()
    warnings.simplefilter("ignore")
    fitted(simulate(30))
    return lambda: fitted(data)
