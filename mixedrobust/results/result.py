"""The result of a fit. It is a facade: the work is done by plain functions in `inference`."""

from collections.abc import Callable, Mapping
from copy import copy
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.display.summary import Summary
from mixedrobust.errors import printable
from mixedrobust.formula import Snapshot, caller_context
from mixedrobust.inference.diagnostics.approximation import LoglikCheck, check_loglik
from mixedrobust.inference.diagnostics.groups import diagnostics
from mixedrobust.inference.diagnostics.influence import influence
from mixedrobust.inference.diagnostics.occasions import error_cov
from mixedrobust.inference.diagnostics.variance import group_moments, icc, r2
from mixedrobust.inference.fit import Fit, fit_model
from mixedrobust.inference.prediction import effects
from mixedrobust.inference.prediction import fitted as prediction
from mixedrobust.inference.prediction.forecast import forecast, forecast_cov
from mixedrobust.inference.prediction.holdout import Holdout, holdout
from mixedrobust.inference.tests.anova import anova
from mixedrobust.inference.tests.hypotheses import HypothesisTest, wald_test
from mixedrobust.inference.tests.marginal_means import (
    Question,
    marginal_means,
    marginal_slopes,
    population_mean,
)
from mixedrobust.inference.tests.skewness import skewness_test
from mixedrobust.inference.uncertainty import bootstrap, tidy
from mixedrobust.inference.uncertainty.intervals import intervals
from mixedrobust.inference.uncertainty.methods import changed_inference, uncertainty_of
from mixedrobust.inference.uncertainty.replicates import Bootstrap
from mixedrobust.io.saved import save_fit
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.model.updating import updated
from mixedrobust.results.plots import plot
from mixedrobust.results.reports import Reportable
from mixedrobust.results.summary import notes, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Reportable):
    """A fitted mixed model, as `fit` and `load` return it."""

    def __init__(self, fit: Fit, source: Any = None) -> None:
        self._fit = fit
        # An update may need other columns. The copy is not affected by later edits.
        self._source = Snapshot.of(source).table

    def __getstate__(self) -> dict[str, Any]:
        return {"_fit": self._fit, "_source": None}

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        formula = printable(self.formula)
        return f"<{self.family} fit of {formula}: loglik {self.loglik:.2f}, {self.nobs:,} rows{state}>"

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._fit.model.spec.formula

    @property
    def family(self) -> str:
        """Effects/errors, as in "skew-t/normal"; or "joint t" or "joint skew-t"."""
        return self._fit.model.family.name

    @property
    def reml(self) -> bool:
        """Whether `loglik` is the restricted one."""
        return self._fit.model.family.reml

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood."""
        return self._fit.estimate.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the log of `nobs` as in lme4."""
        return self._fit.bic()

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.model.sample.nobs

    @property
    def n_params(self) -> int:
        """The number of estimated parameters."""
        return self._fit.estimate.n_params

    @property
    def n_groups(self) -> dict[str, int]:
        """The number of levels of each grouping factor, and of the correlation's group."""
        return {grouping.name: len(grouping.levels) for grouping in self._fit.model.spec.all_groupings}

    @property
    def converged(self) -> bool:
        """Whether a maximum was reached."""
        return self._fit.estimate.converged

    @property
    def singular(self) -> bool:
        """Whether the scale matrix of the effects, or the masses' covariance, lacks full rank."""
        return self._fit.estimate.singular

    @property
    def notes(self) -> list[str]:
        """Plain statements of the boundaries that the fit lies on, and of any trouble."""
        return notes(self._fit)

    @property
    def history(self) -> Floats:
        """The log-likelihood by iteration of the winning start. It never falls if the fit is `exact`."""
        return self._fit.estimate.history.copy()

    @property
    def random(self) -> dict[str, Any]:
        """The fitted law of each grouping factor's effects."""
        factors = zip(
            self._fit.model.factor_names,
            self._fit.model.family.effects,
            self._fit.parameters.effects,
            strict=True,
        )
        return {name: law._holding(found) for name, law, found in factors}

    @property
    def errors(self) -> Any:
        """The law of the errors, with its `df`, or its `share` and `precision`."""
        law = self._fit.model.family.errors
        return law._with(
            **{
                name: x
                for name, x in self._fit.parameters.error_mixing.values.items()
                if name not in law._fixed
            }
        )

    @property
    def exact(self) -> bool:
        """Whether `loglik` is the true log-likelihood at the estimates, and not an approximation to it."""
        return self._fit.model.integrator.exact

    @property
    def n_censored(self) -> dict[str, int]:
        """How many responses are censored on the `left`, on the `right` and in an `interval`."""
        bounds = self._fit.model.design.bounds
        return {"left": 0, "right": 0, "interval": 0} if bounds is None else dict(bounds.counts)

    @property
    def sigma(self) -> float:
        """The error scale at unit weight; its geometric mean over the rows if it varies."""
        return float(np.exp(self._fit.parameters.log_sigma))

    @property
    def dispersion(self) -> pd.Series:
        """The coefficients of log sigma."""
        names = pd.Index(self._fit.model.design.d_names, name="term")
        return pd.Series(self._fit.parameters.dispersion, names, name="log_sigma", copy=True)

    @property
    def correlation(self) -> Correlation | None:
        """The fitted correlation of the errors, with its `phi`; or None."""
        structure = self._fit.model.correlation
        return structure and structure._holding(self._fit.parameters.correlation)

    @property
    def inference(self) -> str:
        """The method behind the standard errors, tests and intervals. It is never "auto"."""
        return uncertainty_of(self._fit).name

    def with_inference(self, method: str, *, cluster: str | None = None) -> "Result":
        """The same fit, with another method for its standard errors, tests and intervals.

        Args:
            method: "auto" is "satterthwaite" for normal models without censoring, and "blend" for the rest.
                The others are "wald", "kenward-roger", "cluster" and "jackknife".
            cluster: For the last two, a column whose levels are independent. It need not be in the formula.
                The default is the one that this fit was given, or else the outermost grouping factor.

        Returns:
            A new result. Nothing is refitted, and this result is not changed.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (1|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.with_inference("cluster").tidy()["std_error"].round(2).tolist()
            [6.82, 1.55]
        """
        changes = {"inference": method} | ({} if cluster is None else {"cluster": cluster})
        other = copy(self)
        other._fit = self._fit.with_inference(
            changed_inference(self._fit, self._fit.model, self._source, changes)
        )
        other._source = self._source
        return other

    def summary(self) -> Summary:
        """Tables that print as text and render in a notebook, with `as_html()` and `as_latex()`."""
        return summarise(self._fit)

    def fixef(self) -> pd.Series:
        """The fixed effects."""
        return tidy.fixed_effects(self._fit)

    def vcov(self) -> pd.DataFrame:
        """The covariance of the fixed effects, by the method that `inference` names."""
        names = self.fixef().index
        return pd.DataFrame(uncertainty_of(self._fit).beta_cov, names, names, copy=True)

    def tidy(self, effects: str = "fixed", *, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, tests and intervals; `effects="all"` lists every parameter."""
        return tidy.tidy(self._fit, effects, level)

    def confint(self, method: str = "wald", *, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """Intervals for every parameter.

        Args:
            method: "wald" for those of `tidy`, which follow `inference`; "profile"; or "bootstrap".
            level: The confidence level.
            **options: `terms`, a list of names; and for the bootstrap, the arguments of `bootstrap`.
        """
        return intervals(self._fit, method, level, options)

    def derive(
        self, function: Callable[[pd.Series], Mapping[str, float]], *, level: float = 0.95
    ) -> pd.DataFrame:
        """Delta-method inference for a function that maps the estimates of `tidy("all")` to a dict."""
        return tidy.derive(self._fit, function, level)

    def bootstrap(
        self,
        n: int = 1000,
        *,
        kind: str = "parametric",
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit to new samples.

        Args:
            n: The number of samples.
            kind: "parametric" simulates them from the fit. "cases" draws whole clusters with replacement:
                those of `cluster`, or else the levels of the outermost grouping factor.
            seed: The same seed gives the same answer, whatever `n_jobs` is.
            n_jobs: The number of workers.
            progress: Show a progress bar.

        Returns:
            The estimates of every refit, with methods for intervals.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (1|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.bootstrap(5, kind="cases").estimates.shape
            (5, 4)
        """
        return bootstrap.bootstrap(self._fit, n, seed, n_jobs, progress, kind)

    def varcorr(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance of its effects (not their scale matrix)."""
        return effects.covariances(self._fit)

    def error_cov(self) -> pd.DataFrame:
        """The scale matrix of a group's errors at unit weight, which is their covariance if they are normal.

        Where the dispersion differs between the rows of one occasion, it has their geometric mean.
        `group_moments` gives one group's own covariance, with that of the random effects.

        Returns:
            A square frame, labelled by occasion.

        Examples:
            >>> import mixedrobust as mr
            >>> structure = mr.Toeplitz("age", group="Subject")
            >>> fit = mr.fit("distance ~ age*Sex", mr.datasets.load("orthodont"), correlation=structure)
            >>> fit.error_cov().columns.tolist()
            [8, 10, 12, 14]
        """
        return error_cov(self._fit)

    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, E[b | y] by level."""
        return effects.random_effects(self._fit)

    def ranef_cov(self) -> dict[str, Floats]:
        """For each grouping factor, Var[b | y] as levels × q × q."""
        names = self._fit.model.factor_names
        return {name: np.array(p.cov) for name, p in zip(names, self._fit.posterior, strict=True)}

    def coef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the fixed effects plus each level's random ones.

        Terms are matched by their columns, so `f:z` adds to `z:f`, and `0 + f` is recoded to suit `f`.
        A random effect that is no fixed term keeps a column of its own.
        """
        return effects.coefficients(self._fit)

    def mass_probabilities(self) -> pd.DataFrame:
        """For point-mass models, each group's posterior probability of each mass."""
        return effects.mass_probabilities(self._fit)

    def candidates(self) -> pd.DataFrame:
        """For point-mass models, the best fit of each size that was tried."""
        return effects.candidates(self._fit)

    def fitted(self) -> pd.Series:
        """Xβ + Z E[b | y] at the rows used."""
        return self.predict()

    def residuals(self, kind: str = "response") -> pd.Series:
        """Residuals at the rows used.

        Args:
            kind: "response" is y less the fitted value, and "marginal" y less E[y]. "pearson" divides the
                first by each row's error scale, and "standardized" also removes the errors' correlation.
                A censored y counts as its `imputed()` value.
        """
        return prediction.residuals(self._fit, kind)

    def predict(
        self, newdata: Any = None, *, population: bool = False, allow_new_levels: bool = False
    ) -> pd.Series:
        """Xβ + Z E[b | y], or E[y] with `population`. A row with a missing value gives NaN."""
        return prediction.predict(self._fit, newdata, population, allow_new_levels)

    def row_weights(self) -> pd.Series:
        """How much each row counts.

        Returns:
            E[W | y] for each row's error: near 1 for an ordinary row, and near 0 for a discounted one.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("distance ~ age + (1|Subject)", mr.datasets.load("orthodont"), errors="row-t")
            >>> int((fit.row_weights() < 0.1).sum())
            1
        """
        return prediction.row_weights(self._fit)

    def imputed(self) -> pd.Series:
        """The responses, with the censored ones filled in.

        Returns:
            E[y | data] for each row. Beyond an open end it is infinite if the errors have no mean.

        Examples:
            >>> import mixedrobust as mr
            >>> data = mr.datasets.load("orthodont")
            >>> fit = mr.fit("censored(distance, left=20) ~ age + (1|Subject)", data)
            >>> bool((fit.imputed()[data["distance"] <= 20] < 20).all())
            True
        """
        return prediction.imputed(self._fit)

    def simulate(self, n: int = 1, *, seed: int | None = None) -> pd.DataFrame:
        """`n` columns of responses with fresh effects and errors."""
        return prediction.simulate(self._fit, n, seed)

    def forecast(self, newdata: Any, *, observed: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Means, standard errors and intervals for new responses.

        They are conditional on each group's rows in the fit and in `observed`. Groups may be new.
        """
        return forecast(self._fit, newdata, observed, level)

    def forecast_cov(self, newdata: Any, *, observed: Any = None) -> pd.DataFrame:
        """The covariance of the errors of those forecasts, rows × rows."""
        return forecast_cov(self._fit, newdata, observed)

    def holdout(self, last: int = 1, *, level: float = 0.95) -> Holdout:
        """Refit without each group's `last` rows, and forecast them."""
        return holdout(self._fit, last, level)

    def update(self, formula: str | None = None, data: Any = None, **options: Any) -> "Result":
        """A new fit with some of `fit`'s arguments changed. A dot in `formula` stands for the old terms.

        `joint`, `reml` and `inference` carry over only if the new laws allow them. A new law sets a joint
        model's df.
        """
        data = self._source if data is None else data
        model = updated(self._fit.model, formula, data, options, caller_context())
        inference = changed_inference(self._fit, model, data, options)
        return Result(fit_model(model, options.get("progress"), inference), data)

    def anova(self) -> pd.DataFrame:
        """Type III F tests of the fixed terms."""
        return anova(self._fit)

    def test(self, hypothesis: str, *, level: float = 0.95) -> HypothesisTest:
        """A Wald test of linear hypotheses about the fixed effects.

        Args:
            hypothesis: Equations such as `"age = 0.5"` or `"a = b, c = 0"`.
            level: The level of the intervals in `estimates`.

        Returns:
            The joint test. Its `estimates` has a row for each equation: the left side less the right.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("distance ~ age*Sex + (1|Subject)", mr.datasets.load("orthodont"))
            >>> fit.test("age + age:Sex[T.Male] = 0").estimates["estimate"].round(3).tolist()
            [0.784]
        """
        return wald_test(self._fit, hypothesis, level)

    def marginal_means(
        self,
        by: str | list[str],
        *,
        within: str | list[str] | None = None,
        at: Mapping[str, Any] | None = None,
        pairwise: bool = False,
        versus: Any = None,
        adjust: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Means by level of a factor, averaged over the other factors; or differences between them.

        Args:
            by: The factor, or several for the means of their cells.
            within: Factors whose levels each get their own means, comparisons and adjustment.
            at: A value, or a list of them, for any covariate that is not to be at its mean. A list makes
                the covariate a factor. For a factor, the levels to keep.
            pairwise: Give the difference of every pair.
            versus: Give the difference of every other level from this one.
            adjust: "tukey" (the default with `pairwise`), "dunnett" (the default with `versus`), "holm",
                "bonferroni" or "none" (the default for means).
            level: The confidence level.

        Returns:
            The columns of `tidy()`, indexed by the levels of `within` and then by those of `by` or by pair.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("distance ~ age*Sex + (1|Subject)", mr.datasets.load("orthodont"))
            >>> gaps = fit.marginal_means("Sex", within="age", at={"age": [8, 14]}, versus="Female")
            >>> gaps["estimate"].round(2).to_dict()
            {(8, 'Male - Female'): 1.41, (14, 'Male - Female'): 3.24}
        """
        return marginal_means(self._fit, Question(by, within, at, pairwise, versus, adjust, level))

    def marginal_slopes(
        self,
        of: str,
        by: str | list[str] | None = None,
        *,
        within: str | list[str] | None = None,
        at: Mapping[str, Any] | None = None,
        pairwise: bool = False,
        versus: Any = None,
        adjust: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Slopes of the marginal means in a covariate, or differences between those slopes.

        Args:
            of: The column to differentiate in, through any transform that the formula makes of it.
            by: Factors whose levels each get a slope. Without any, there is one average slope.
            within: As in `marginal_means`.
            at: As in `marginal_means`. The slope of a curve is at the mean of `of`, unless this sets it.
            pairwise: As in `marginal_means`.
            versus: As in `marginal_means`.
            adjust: As in `marginal_means`.
            level: The confidence level.

        Returns:
            A table like that of `marginal_means`.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("distance ~ age*Sex + (1|Subject)", mr.datasets.load("orthodont"))
            >>> fit.marginal_slopes("age", by="Sex")["estimate"].round(2).to_dict()
            {'Female': 0.48, 'Male': 0.78}
        """
        return marginal_slopes(self._fit, of, Question(by, within, at, pairwise, versus, adjust, level))

    def population_mean(self, newdata: Any, *, level: float = 0.95) -> pd.DataFrame:
        """The mean response over all groups at new rows, with its confidence interval.

        Args:
            newdata: A table with the columns of the fixed part. It needs no grouping column.
            level: The confidence level.

        Returns:
            The columns of `tidy()`, on the index of `newdata`. A row with a missing value gives NaN.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("distance ~ age*Sex + (1|Subject)", mr.datasets.load("orthodont"))
            >>> fit.population_mean({"age": [14], "Sex": ["Female"]})["estimate"].round(2).tolist()
            [24.09]
        """
        return population_mean(self._fit, newdata, level)

    def skewness_test(
        self, method: str = "score", *, n: int = 199, seed: int = 0, n_jobs: int | None = None
    ) -> HypothesisTest:
        """On a normal fit, test for skewed effects: by "score", or by "bootstrap" with `n` samples."""
        return skewness_test(self._fit, method, n, seed, n_jobs)

    def check_loglik(self, draws: int | None = None, *, seed: int | None = 0) -> LoglikCheck:
        """The true log-likelihood at the estimates, by a route that is independent of the fit's.

        Continuous effects are integrated by importance sampling, unless the whole model is normal.

        Args:
            draws: The number of draws of the effects, 64 or more. The default suits the size of the data.
            seed: The seed of those draws.

        Returns:
            Its `loglik`, and a `std_error` that is 0 where the route is exact.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"),
            errors="row-t")
            >>> abs(fit.check_loglik().loglik - fit.loglik) < 0.2
            True
        """
        return check_loglik(self._fit, draws, seed)

    def diagnostics(self) -> pd.DataFrame:
        """For each group, its log-likelihood, its distance with a p-value, and its two weights."""
        return diagnostics(self._fit)

    def influence(
        self, factor: str | None = None, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """Cook's distance for each group, and each fixed effect with the group minus that without it."""
        return influence(self._fit, factor, n_jobs, progress)

    def r2(self) -> pd.Series:
        """The shares of variance that the fixed effects, and all effects, explain."""
        return r2(self._fit)

    def icc(self) -> float:
        """The share of the unexplained variance that lies between groups."""
        return icc(self._fit)

    def group_moments(self, level: Any, factor: str | None = None) -> tuple[pd.Series, pd.DataFrame]:
        """The model's mean and covariance of one group's responses."""
        return group_moments(self._fit, level, factor)

    def plot(self, kind: str = "diagnostics", **options: Any) -> "Figure":
        """A figure: "diagnostics", "ranef", "distribution", "trajectories", "qq", "acf" or "history".

        "weights" shows the rows that were discounted. "error_cov" draws the errors' scale and correlation by
        occasion. "marginal_means" draws that method's table, and takes its arguments.
        """
        return plot(self._fit, kind, **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit to a versioned file, without pickle. `load` reads it."""
        save_fit(self._fit, path)
