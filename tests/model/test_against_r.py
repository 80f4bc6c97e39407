"""Normal models against lme4, lmerTest and nlme. references.R made the numbers."""

import json
from pathlib import Path

import numpy as np
import pytest

import mixedrobust as mr

REFERENCES = json.loads(Path(__file__).with_name("references.json").read_text())


def label(case):
    return f"{case['formula']}, reml={case['reml']}, {case.get('weighted') or case.get('options', '')}"


def check_estimates(fit, case):
    assert fit.converged
    assert fit.loglik == pytest.approx(case["loglik"], abs=2e-4)
    assert fit.n_params == case["n_params"]
    np.testing.assert_allclose((fit.fixef() - case["fixef"]) / case["std_error"], 0, atol=2e-3)
    np.testing.assert_allclose(fit.tidy()["std_error"], case["std_error"], rtol=2e-3)


@pytest.mark.parametrize("case", REFERENCES["lme4"], ids=label)
def test_lme4(case):
    data = mr.datasets.load(case["data"]).assign(w=lambda d: 1 + (d.index + 1) % 3)
    fit = mr.fit(case["formula"], data, reml=case["reml"], weights="w" if case["weighted"] else None)
    check_estimates(fit, case)
    assert (fit.sigma, fit.singular) == (pytest.approx(case["sigma"], rel=1e-4), case["singular"])
    np.testing.assert_allclose(fit.tidy()["df"], case["df"], rtol=2e-3)
    np.testing.assert_allclose(fit.fitted().head(6), case["fitted"], atol=1e-3 * fit.sigma)
    variances = np.sort(np.concatenate([np.diag(cov) for cov in fit.varcorr().values()]))
    np.testing.assert_allclose(variances, case["variances"], rtol=2e-3, atol=1e-9)


@pytest.mark.parametrize("case", REFERENCES["nlme"], ids=label)
def test_nlme(case):
    options = dict(case["options"])
    kind, *arguments = options.get("correlation", [None])
    options["correlation"] = kind and getattr(mr, kind)(*arguments)
    fit = mr.fit(case["formula"], mr.datasets.load(case["data"]), reml=case["reml"], **options)
    check_estimates(fit, case)
    if kind:
        np.testing.assert_allclose(fit.correlation.phi, case["phi"], rtol=5e-3)
    if kind != "Exchangeable":  # any root of an exchangeable matrix will do, and nlme's is another
        np.testing.assert_allclose(fit.residuals("standardized").head(12), case["standardized"], atol=5e-3)
