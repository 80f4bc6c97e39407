"""The functions that users call."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import pandas as pd

from mixedrobust.arguments import check_choice
from mixedrobust.errors import ModelError
from mixedrobust.formula import caller_context
from mixedrobust.inference.fit import fit_model
from mixedrobust.inference.tests import comparison
from mixedrobust.inference.tests.ranking import candidates, fit_families
from mixedrobust.inference.uncertainty.methods import INFERENCE_OPTIONS, check_inference, read_inference
from mixedrobust.io.saved import load_fit
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import FAMILIES_FOR_KNOWN_VARIANCES, Family, RandomChoice
from mixedrobust.laws.law import Law
from mixedrobust.laws.masses import CRITERIA
from mixedrobust.laws.response.law import ResponseChoice
from mixedrobust.model import Model, build_model, choose_controls
from mixedrobust.model.options import CONTROL_OPTIONS, STRUCTURE_OPTIONS, model_from, pick, refuse_others
from mixedrobust.results.result import Result
from mixedrobust.results.selection import Selection


def fit(
    formula: str,
    data: Any,
    *,
    random: RandomChoice = "normal",
    errors: str | Law | ResponseChoice = "normal",
    joint: bool = False,
    reml: bool = False,
    dispersion: str | None = None,
    correlation: Correlation | None = None,
    weights: str | None = None,
    method: str = "auto",
    starts: int | None = None,
    seed: int = 0,
    max_iter: int | None = None,
    tol: float | None = None,
    progress: bool | None = None,
    inference: str = "auto",
    cluster: str | None = None,
    family: Any = None,
    link: str | None = None,
    zeros: str | None = None,
    variances: str | None = None,
) -> Result:
    """Fit a mixed model.

    Args:
        formula: In lme4's grammar, such as `"distance ~ age + (1|Subject)"`.
        data: A pandas, Polars, Arrow or Dask table, or a dict of columns. It is never changed.
        random: The distribution of the random effects: "normal", "t", "slash" or "contaminated", each also
            with "skew-" before it; "masses" or "symmetric-masses"; or an object such as `SkewT(df=4)`. A dict
            gives one to each factor that it names, and leaves the others normal.
        errors: "normal"; "t", "slash" or "contaminated", for groups that are noisy as a whole; the same
            with "row-" before it, for single wild rows; "row-skew-normal", "row-skew-t" and so on, or
            "row-exgaussian", for lopsided errors; or an object such as `StudentT(df=4)`.
        joint: Give a group's effects and errors one weight, so that outlying groups are also the noisy ones.
        reml: Fit a normal model by REML. The default is ML, so that any two fits compare.
        dispersion: A one-sided formula for log sigma, such as `"~ Sex"`; or for the log of a `family`'s
            size, shape or precision.
        correlation: That of the errors within groups: `AR`, `ARMA`, `ContinuousAR`, `DampedExponential`,
            `Exchangeable`, `Toeplitz` or `Unstructured`. With its `group`, the formula needs no random term.
        weights: A column of precision weights: the error variance is sigma² / weight. For a binomial
            response that is a share, they are its trials.
        method: The optimiser. "auto" takes EM steps and then Newton-type steps; "ecm" and "ecme" run that
            variant of EM alone.
        starts: A number of starting points. Five or more add to the default search, which suits the family,
            so the fit never ends below it. Fewer replace it.
        seed: The seed of the starting points. The same call gives the same answer.
        max_iter: The most iterations from one start; 1,000 by default.
        tol: The gain in log-likelihood that is too small to pursue; 1e-8 by default.
        progress: Show a progress bar. By default one appears for long work on a terminal or in a notebook.
        inference: The method for standard errors, tests and intervals; see `Result.with_inference`.
        cluster: The column of independent clusters, for "cluster" and "jackknife". On its own it asks for
            "cluster".
        family: The distribution of the response: "binomial", "beta-binomial", "poisson",
            "negative-binomial", "gamma", "beta" or "ordinal"; an object such as `NegativeBinomial(size=2)`,
            or one of statsmodels'; or a whole name such as "t/poisson". The default, "gaussian", adds the
            `errors` to the linear predictor.
        link: "logit" (the default), "probit" or "cloglog" for events, proportions and categories. Counts
            and gamma responses have "log".
        zeros: A one-sided formula for the logit of the chance of an extra zero, such as `"~ 1"`. It is for
            counts, and for events out of trials.
        variances: A column of known error variances, as in a meta-analysis. Sigma is then 1, and a factor
            may have one row a level. Without a random term it is the common-effect model.

    Returns:
        The fit. Print its `summary()`, and look at its `plot()`.

    Raises:
        FormulaError: The formula cannot be read.
        DataError: The data cannot be used as they are.
        ModelError: The model is unknown, or impossible for these data.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> fit = mr.fit("distance ~ age + (1|Subject)", data, errors="row-t")
        >>> fit.fixef().round(1).to_dict()
        {'Intercept': 17.6, 'age': 0.6}
    """
    laws = {"random": random, "errors": errors, "joint": joint, "reml": reml, "family": family, "link": link}
    structure = {"dispersion": dispersion, "correlation": correlation, "weights": weights, "zeros": zeros}
    structure["variances"] = variances
    controls = {"method": method, "starts": starts, "seed": seed, "max_iter": max_iter, "tol": tol}
    model = model_from(formula, data, {**laws, **structure, **controls}, caller_context())
    checked = check_inference(model, read_inference(model, data, inference, cluster))
    return Result(fit_model(model, progress, checked), data)


def compare(
    *fits: Result,
    names: Iterable[str] | None = None,
    bic: str = "observations",
    bootstrap: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Information criteria for fits to the same responses, and a test of each against the one before.

    A test is empty unless one model is nested in the other. Notes under the table, and in its
    `attrs["notes"]`, say how far each p-value can be trusted. REML fits are refitted by ML.

    Fits to different monotone transforms of one column, such as `y` and `log(y)`, are ranked on the scale of
    that column: each log-likelihood gains its log Jacobian, and there is no test between them.

    Args:
        *fits: Results of `fit`, in the order of the table's rows.
        names: A label for each.
        bic: "observations" or "groups": the count whose log is BIC's penalty.
        bootstrap: The number of samples from which to simulate each p-value.
        seed: The seed of those samples.
        n_jobs: The number of workers that fit them.

    Returns:
        A row for each fit, with `n_params`, `loglik`, `aic`, `bic`, `delta_aic` and `delta_bic`, and the
        likelihood-ratio test's `lrt`, `df` and `p_value`.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
        >>> mr.compare(fit, fit.update(errors="t"))["delta_bic"].round().to_dict()
        {'normal/normal': 32.0, 'normal/t': 0.0}
    """
    if not fits or not all(isinstance(each, Result) for each in fits):
        raise ModelError(
            "compare needs one or more results of fit(), as in compare(first, second) or compare(*fits)."
        )
    return comparison.compare([each._fit for each in fits], names, bic, bootstrap, seed, n_jobs)


def select(
    formula: str, data: Any, *, criterion: str = "bic", families: Iterable[str] | None = None, **options: Any
) -> Selection:
    """Fit many families, each a pair of distributions for the effects and the response, and rank them.

    Args:
        formula: As for `fit`.
        data: As for `fit`.
        criterion: "bic" or "aic". It also chooses the number of masses.
        families: Names such as "skew-t/normal" or "t/binomial(probit)"; 27 by default, or six with
            `variances`. With `family`, they may name only the effects, as in "skew-normal".
        **options: `family`, `link`, `zeros`, the error structure, the search options, `inference`, `cluster`
            and `progress` as for `fit`; and `n_jobs`. A `family` is ranked with six distributions of effects.
            So is its relative with more or less spread, where the data allow: Poisson goes with negative
            binomial, and binomial with beta-binomial.

    Returns:
        The ranking, which prints with a verdict. Its `best` is the winning fit.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> families = ["normal/normal", "normal/t", "t/normal"]
        >>> mr.select("distance ~ age + (1|Subject)", data, families=families).best.family
        'normal/t'
    """
    return select_with(formula, data, criterion, families, options, caller_context())


def select_with(
    formula: str,
    data: Any,
    criterion: str,
    families: Iterable[str] | None,
    options: Mapping[str, Any],
    context: Mapping[str, Any] | None,
) -> Selection:
    """The ranking of `select`. `context` has the names that the formula may use; None allows listed ones."""
    check_choice("criterion", criterion, CRITERIA)
    known = ("family", "link", *STRUCTURE_OPTIONS, *CONTROL_OPTIONS, *INFERENCE_OPTIONS, "progress", "n_jobs")
    refuse_others("select", options, known)
    controls, structure = choose_controls(**pick(options, CONTROL_OPTIONS)), pick(options, STRUCTURE_OPTIONS)

    def model_of(family: Family, rivals: Sequence[Family]) -> Model:
        return build_model(formula, data, family, controls, context=context, rivals=rivals, **structure)

    if families is None and options.get("variances") is not None:
        families = FAMILIES_FOR_KNOWN_VARIANCES
    pairs = candidates(families, options.get("family"), options.get("link"), criterion, model_of)
    inference = read_inference(pairs[0][0], data, **pick(options, INFERENCE_OPTIONS))
    outcomes = fit_families(pairs, inference, options.get("n_jobs"), options.get("progress"))
    return Selection(outcomes, criterion, data)


def load(path: str | PathLike[str]) -> Result:
    """Open a fit that `save` wrote, without refitting and without running any code from the file.

    Args:
        path: The file's name.

    Returns:
        The fit, with all its methods.

    Raises:
        DataError: The file is missing, damaged, not a saved fit, or from a later release.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
        >>> fit.save("sleep.fit")
        >>> mr.load("sleep.fit").formula
        'Reaction ~ Days + (Days|Subject)'
    """
    return Result(load_fit(path))
