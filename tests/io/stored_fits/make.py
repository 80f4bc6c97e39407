"""Write a small fit of each integrator, and its numbers, in the current format version.

Run it once for each new version. Files that exist are promises to users, and are never written again.
"""

import json
from pathlib import Path

import mixedrobust as mr
from mixedrobust.io.saved import VERSION

FITS = {
    "normal": ("Reaction ~ poly(Days, 2) + (Days|Subject)", "sleepstudy", {"reml": True}),
    "factors": ("yield ~ nitro + Variety + offset(2 * nitro) + (1|Block/Variety)", "oats", {}),
    "continuous": (
        "distance ~ age + Sex + (1|Subject)",
        "orthodont",
        {"random": mr.SkewT(df=5), "errors": "t", "dispersion": "~ Sex", "correlation": mr.AR(2)},
    ),
    "continuous_ar": ("height ~ age + (1|Subject)", "oxboys", {"correlation": mr.ContinuousAR("age")}),
    "exchangeable": (
        "distance ~ age + (0 + age|Subject)",
        "orthodont",
        {"correlation": mr.Exchangeable(), "weights": "age"},
    ),
    "masses": ("distance ~ age + (1|Subject)", "orthodont", {"random": mr.PointMasses(range(2, 5))}),
    "rows": ("distance ~ age + (1|Subject)", "orthodont", {"errors": "row-t", "inference": "wald"}),
    "skew_t_errors": ("weight ~ sex + Lsize + (1|Litter)", "ratpup", {"errors": "row-skew-t"}),
    "exgaussian": ("Reaction ~ Days + (1|Subject)", "sleepstudy", {"errors": "row-exgaussian"}),
    "censored": ("censored(distance, left=21) ~ age + (1|Subject)", "orthodont", {"random": "skew-normal"}),
    "laws_by_factor": (
        "score ~ Machine + (1|Worker) + (1|Worker:Machine)",
        "machines",
        {"random": {"Worker:Machine": mr.StudentT(4)}},
    ),
    "contaminated": (
        "Reaction ~ Days + (1|Subject)",
        "sleepstudy",
        {"random": "contaminated", "errors": "contaminated", "joint": True},
    ),
    "slash": ("distance ~ age + (1|Subject)", "orthodont", {"errors": "slash"}),
    "unstructured": (
        "distance ~ age * Sex",
        "orthodont",
        {"correlation": mr.Unstructured("age", group="Subject"), "reml": True, "inference": "kenward-roger"},
    ),
    "events": (
        "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)",
        "cbpp",
        {"family": "beta-binomial", "link": "probit"},
    ),
    "labels": ("trt ~ lage + lbase", "epil", {"family": "binomial"}),
    "zeros": ("y ~ lbase + offset(lage) + (1|subject)", "epil", {"family": "nbinom2", "zeros": "~ 1"}),
    "ordinal": (
        "rating ~ temp + contact + (1|judge)",
        "wine",
        {"family": "ordinal", "random": mr.StudentT(5)},
    ),
    "variances": ("yi ~ ablat + (1|trial)", "bcg", {"variances": "vi", "reml": True}),
    "covariance_by_arm": (
        "distance ~ age * Sex",
        "orthodont",
        {"correlation": mr.Unstructured("age", group="Subject", by="Sex"), "reml": True},
    ),
}


def numbers(fit, data):
    """What the fit says, some of it computed afresh from the parameters and the rows."""
    table = fit.tidy("all")
    return {
        "labels": [fit.formula, fit.family, *table.index],
        "loglik": fit.loglik,
        "bic": fit.bic,
        "estimates": table["estimate"].tolist(),
        "fixed_errors": fit.tidy()["std_error"].tolist(),
        "predictions": fit.predict(mr.datasets.load(data).iloc[::20]).tolist(),
        "standardized": fit.residuals("standardized").iloc[:8].tolist(),
    }


if __name__ == "__main__":
    for name, (formula, data, options) in FITS.items():
        path = Path(__file__).with_name(f"v{VERSION}_{name}.fit")
        if not path.exists():
            fit = mr.fit(formula, mr.datasets.load(data), **options)
            fit.save(path)
            path.with_suffix(".json").write_text(json.dumps({"data": data, **numbers(fit, data)}) + "\n")
