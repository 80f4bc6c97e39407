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
from mixedrobust.inference.diagnostics.heterogeneity import heterogeneity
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
from mixedrobust.results.notes import fit_notes
from mixedrobust.results.plots import plot
from mixedrobust.results.reports import Reportable
from mixedrobust.results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Reportable):
    """A fitted mixed model, as `fit` and `load` return it.

    Its attributes are plain values, and its tables are pandas objects. No method changes it.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
        >>> fit.family, fit.nobs, fit.n_groups
        ('normal/normal', 180, {'Subject': 18})
        >>> round(fit.loglik, 1), fit.converged
        (-876.0, True)
    """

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
        """The two distributions, written effects/errors as in "skew-t/normal", or as in "joint t"."""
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
        """Akaike's information criterion. Lower is better."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the log of `nobs` as in lme4. Lower is better."""
        return self._fit.bic()

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.model.outline.nobs

    @property
    def n_params(self) -> int:
        """The number of estimated parameters."""
        return self._fit.estimate.n_params

    @property
    def n_groups(self) -> dict[str, int]:
        """The number of levels of each grouping factor, and of the correlation's group."""
        return {grouping.name: grouping.n_levels for grouping in self._fit.model.spec.all_groupings}

    @property
    def converged(self) -> bool:
        """Whether a maximum was reached."""
        return self._fit.estimate.converged

    @property
    def singular(self) -> bool:
        """Whether a variance of the random effects is zero, or some of them are perfectly correlated."""
        return self._fit.estimate.singular

    @property
    def notes(self) -> list[str]:
        """Plain statements of any trouble and of the fit's boundaries, the most urgent first."""
        return [note.text for note in fit_notes(self._fit)]

    @property
    def history(self) -> Floats:
        """The log-likelihood by iteration of the winning start. It never falls if the fit is `exact`."""
        return self._fit.estimate.history.copy()

    @property
    def random(self) -> dict[str, Any]:
        """The fitted distribution of each grouping factor's effects, such as a `SkewT` with its estimates."""
        factors = zip(
            self._fit.model.factor_names,
            self._fit.model.family.effects,
            self._fit.parameters.effects,
            strict=True,
        )
        return {name: law._holding(distribution) for name, law, distribution in factors}

    @property
    def errors(self) -> Any:
        """The distribution of the errors, with its `df`, or its `share` and `precision`.

        It is None for a `family` without additive errors.
        """
        return self.response if self._fit.model.family.response.additive else None

    @property
    def response(self) -> Any:
        """The `family` given to `fit`, as an object with its estimates. By default it is `errors`."""
        parameters = self._fit.parameters
        return parameters.response.as_fitted(parameters.log_dispersion)

    @property
    def link(self) -> str:
        """The name of the link between the response's mean and the linear predictor."""
        return self._fit.model.family.response.link.name

    @property
    def exact(self) -> bool:
        """Whether `loglik` is the true log-likelihood at the estimates, and not an approximation to it."""
        return self._fit.model.integrator.exact

    @property
    def n_censored(self) -> dict[str, int]:
        """How many responses are censored on the `left`, on the `right` and in an `interval`."""
        return self._fit.model.n_censored

    @property
    def sigma(self) -> float:
        """The error scale at unit weight; its geometric mean over the rows if it varies.

        It is 1 with `variances`, and NaN for a `family` without additive errors.
        """
        law, log_dispersion = self._fit.parameters.response, self._fit.parameters.log_dispersion
        return (law.fixed_dispersion or law.spread(log_dispersion)) if law.additive else np.nan

    @property
    def dispersion(self) -> pd.Series:
        """The coefficients of log sigma, or of the log of the `family`'s own dispersion if it has one."""
        values, name = self._fit.parameters.dispersion, self._fit.model.family.response.dispersion
        names = pd.Index(self._fit.model.design.d_names[: len(values)], name="term")
        return pd.Series(values, names, name=name and f"log_{name}", copy=True)

    @property
    def zeros(self) -> pd.Series | None:
        """The coefficients of the logit of the chance of an extra zero; None without `zeros`."""
        names = pd.Index(self._fit.model.design.e_names, name="term")
        return pd.Series(self._fit.parameters.zeros, names, name="zeros", copy=True) if len(names) else None

    @property
    def thresholds(self) -> pd.Series | None:
        """The θ of an ordinal fit, in which P(Y ≤ j) = F(θⱼ − η); None for other fits."""
        values = self._fit.parameters.response.thresholds
        return None if values is None else pd.Series(values, name="threshold").rename_axis("term")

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
        """The fit as a report: its criteria, variances, fixed effects and notes.

        Returns:
            A report that prints as text and renders in a notebook, with `as_html()` and `as_latex()`.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> print(fit.summary().as_text().splitlines()[0])
            Linear mixed model fitted by maximum likelihood
        """
        return summarise(self._fit)

    def fixef(self) -> pd.Series:
        """The fixed effects.

        Returns:
            The estimates, indexed by the columns of the design.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.fixef().round(1).to_dict()
            {'Intercept': 251.4, 'Days': 10.5}
        """
        return tidy.fixed_effects(self._fit)

    def vcov(self) -> pd.DataFrame:
        """The covariance of the fixed effects, by the method that `inference` names.

        Returns:
            A square frame with the labels of `fixef()`.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.vcov().loc["Days"].round(1).to_dict()
            {'Intercept': -1.4, 'Days': 2.3}
        """
        return tidy.fixed_effects_cov(self._fit)

    def tidy(
        self, effects: str = "fixed", *, level: float = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The estimates as a table, with standard errors, tests and intervals.

        Args:
            effects: "fixed" for the fixed effects, or "all" to add the SDs, correlations and other
                parameters.
            level: The confidence level.
            exponentiate: Give the fixed effects and their limits as odds, rate or hazard ratios, with
                standard errors by the delta method. The tests and the other parameters are unchanged.
                After a log response, to any base, they are ratios of geometric means.

        Returns:
            A row for each term, with `estimate`, `std_error`, `statistic`, `df`, `p_value`, `conf_low` and
            `conf_high`. Only coefficients have a test, and an estimate on a boundary has no standard error.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.tidy().loc["Days", ["estimate", "conf_low", "conf_high"]].round(1).tolist()
            [10.5, 7.3, 13.6]
            >>> fit.tidy("all").index[2:4].tolist()
            ['sd(Intercept|Subject)', 'sd(Days|Subject)']
        """
        return tidy.tidy(self._fit, effects, level, exponentiate)

    def confint(self, method: str = "wald", *, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """Confidence intervals for every parameter.

        Args:
            method: "wald" for those of `tidy`, which follow `inference`; "profile"; or "bootstrap". The last
                two take the fitted distribution on trust, and are no cure for having few groups.
            level: The confidence level.
            **options: `terms`, a list of names; for the profile, `n_jobs` and `progress`; and for the
                bootstrap, the arguments of `bootstrap`.

        Returns:
            `conf_low` and `conf_high`, with a row for each term of `tidy("all")`.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.confint("profile", terms=["sigma"]).loc["sigma"].round(1).tolist()
            [22.9, 28.9]
        """
        return intervals(self._fit, method, level, options)

    def derive(
        self,
        function: Callable[[pd.Series], Mapping[str, float]],
        null: float | Mapping[str, float] = 0,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimates and intervals for functions of the parameters, by the delta method.

        Args:
            function: Takes the estimates of `tidy("all")` as a Series, and returns a dict of numbers.
            null: What they are tested against: a number, such as 1 for ratios, or a dict by name, in which
                the default is 0. The printed table says so.
            level: The confidence level.

        Returns:
            The columns of `tidy()`, with a row for each key of that dict.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> table = fit.derive(lambda p: {"percent a day": 100 * p["Days"] / p["Intercept"]})
            >>> table["estimate"].round(1).to_dict()
            {'percent a day': 4.2}
        """
        return tidy.derive(self._fit, function, level, null)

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
        """The covariance of the random effects. With heavy tails or skewness it is not their scale matrix.

        Returns:
            A square frame for each grouping factor. A variance is `inf` if the tails are too heavy for one.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.varcorr()["Subject"].loc["Days"].round().to_dict()
            {'Intercept': 11.0, 'Days': 33.0}
        """
        return effects.covariances(self._fit)

    def error_cov(self) -> pd.DataFrame:
        """The scale matrix of a group's errors at unit weight, which is their covariance if they are normal.

        Where the dispersion differs between the rows of one occasion, it has their geometric mean.
        `group_moments` gives one group's own covariance, with that of the random effects.

        Returns:
            A square frame, labelled by occasion. With `Unstructured(by=)` there is one for each level, one
            above another, and the rows are indexed by the level and the occasion.

        Examples:
            >>> import mixedrobust as mr
            >>> structure = mr.Toeplitz("age", group="Subject")
            >>> fit = mr.fit("distance ~ age*Sex", mr.datasets.load("orthodont"), correlation=structure)
            >>> fit.error_cov().columns.tolist()
            [8, 10, 12, 14]
        """
        return error_cov(self._fit)

    def ranef(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects: their means given the data, which are the BLUPs of a normal model.

        Returns:
            For each grouping factor, a frame with a row for each level and a column for each effect.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.ranef()["Subject"].loc[308].round(1).to_dict()
            {'Intercept': 2.8, 'Days': 9.1}
        """
        return effects.random_effects(self._fit)

    def ranef_cov(self) -> dict[str, Floats]:
        """How uncertain each group's random effects are, given the data and the estimates.

        Returns:
            For each grouping factor, an array of covariances, levels × effects × effects, in the order of
            `ranef()`.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.ranef_cov()["Subject"].shape
            (18, 2, 2)
        """
        names = self._fit.model.factor_names
        return {name: np.array(p.cov) for name, p in zip(names, self._fit.posterior, strict=True)}

    def coef(self) -> dict[str, pd.DataFrame]:
        """Each group's own coefficients: the fixed effects plus its random ones.

        Terms are matched by their columns, so `f:z` adds to `z:f`, and `0 + f` is recoded to suit `f`. A
        random effect that is no fixed term keeps a column of its own.

        Returns:
            For each grouping factor, a frame with a row for each level.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.coef()["Subject"].loc[308].round(1).to_dict()
            {'Intercept': 254.2, 'Days': 19.5}
        """
        return effects.coefficients(self._fit)

    def mass_probabilities(self) -> pd.DataFrame:
        """For a fit with point masses, where each group belongs.

        Returns:
            A row for each group and a column for each mass, numbered from 1. Each row sums to 1.

        Examples:
            >>> import mixedrobust as mr
            >>> girls = mr.datasets.load("orthodont_girls")
            >>> fit = mr.fit("distance ~ age + (1|Subject)", girls, random=mr.PointMasses(2))
            >>> fit.mass_probabilities().loc["F10"].round(2).tolist()
            [1.0, 0.0]
        """
        return effects.mass_probabilities(self._fit)

    def candidates(self) -> pd.DataFrame:
        """For a fit with point masses, the best fit of each size that was tried.

        Returns:
            A row for each size, with `masses`, `n_params`, `loglik`, `aic` and `bic`.

        Examples:
            >>> import mixedrobust as mr
            >>> girls = mr.datasets.load("orthodont_girls")
            >>> fit = mr.fit("distance ~ age + (1|Subject)", girls, random=mr.PointMasses([2, 3]))
            >>> fit.candidates()["bic"].round().to_dict()
            {2: 187.0, 3: 178.0}
        """
        return effects.candidates(self._fit)

    def fitted(self) -> pd.Series:
        """The fitted values: the response's mean at each group's predicted effects.

        Returns:
            A value for each row used, on the data's index.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.fitted().head(2).round(1).tolist()
            [254.2, 273.8]
        """
        return self.predict()

    def residuals(self, kind: str = "response") -> pd.Series:
        """The residuals.

        Args:
            kind: "response" is y less the fitted value, and "marginal" y less the population's mean.
                "pearson" divides the first by each row's error scale, and "standardized" also removes the
                errors' correlation. "quantile" is the normal score of y in its fitted law. Where y is
                discrete or censored it is randomised, but the same on every call. With a link, "pearson"
                divides by the law's SD, and "standardized" is "quantile".

        Returns:
            A value for each row used, on the data's index. Except for "quantile", a censored y counts as its
            `imputed()` value.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.residuals("pearson").head(2).round(2).tolist()
            [-0.18, -0.59]
        """
        return prediction.residuals(self._fit, kind)

    def predict(
        self,
        newdata: Any = None,
        *,
        population: bool = False,
        allow_new_levels: bool = False,
        type: str = "response",
    ) -> pd.Series:
        """The expected response at old or new rows. For intervals, see `forecast` and `population_mean`.

        Args:
            newdata: A table with the columns that the formula uses. The default is the rows that were fitted.
            population: Give the mean over all groups, and not that of each row's own group. With a link it
                is an integral over the law of effects, and is refused if it does not exist.
            allow_new_levels: Give a group that the fit has not seen the population's mean. Otherwise it is an
                error.
            type: "response" is the mean, with any extra zeros: for events their chance, and for an ordinal
                response the expected rank, from 1. "link" is the linear predictor, which with `population`
                is lme4's `re.form=NA`.

        Returns:
            A value for each row, on the table's index. A row with a missing value gives NaN.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.predict({"Days": [10], "Subject": [308]}).round().tolist()
            [450.0]
            >>> fit.predict({"Days": [10]}, population=True).round().tolist()
            [356.0]
        """
        return prediction.predict(self._fit, newdata, population, allow_new_levels, type)

    def probabilities(
        self, newdata: Any = None, *, population: bool = False, allow_new_levels: bool = False
    ) -> pd.DataFrame:
        """For an ordinal fit, the chance of each category.

        Args:
            newdata: As in `predict`.
            population: As in `predict`.
            allow_new_levels: As in `predict`.

        Returns:
            A column for each category, on the table's index. Each row sums to 1.

        Examples:
            >>> import mixedrobust as mr
            >>> data = mr.datasets.load("sleepstudy")
            >>> data["grade"] = (data["Reaction"] // 100).clip(2, 4).astype(int)
            >>> fit = mr.fit("grade ~ Days + (1|Subject)", data, family="ordinal")
            >>> fit.probabilities({"Days": [9]}, population=True).iloc[0].round(1).to_dict()
            {2: 0.2, 3: 0.6, 4: 0.2}
        """
        return prediction.probabilities(self._fit, newdata, population, allow_new_levels)

    def row_weights(self) -> pd.Series:
        """How much each row counts.

        Returns:
            A weight for each row used: near 1 for an ordinary row, and near 0 for a discounted one. It is
            E[W | y], where the row's error has variance sigma² / W.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("distance ~ age + (1|Subject)", mr.datasets.load("orthodont"), errors="row-t")
            >>> fit.row_weights().nsmallest(2).index.sort_values().tolist()
            [34, 48]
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
        """Draw new responses from the fitted model, with fresh random effects and errors.

        Args:
            n: The number of data sets.
            seed: A seed, to get the same draws again.

        Returns:
            A row for each row used, and a column for each data set. The responses are never censored, and
            have the form that they were given in: numbers of events for `cbind`, labels or categories.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.simulate(3, seed=1).shape
            (180, 3)
        """
        return prediction.simulate(self._fit, n, seed)

    def forecast(
        self, newdata: Any, *, observed: Any = None, level: float = 0.95, trials: int | str | None = None
    ) -> pd.DataFrame:
        """Forecast new responses, given all that is known of their groups.

        Args:
            newdata: The rows to forecast. Their groups may be new. Without the column of `variances`, they
                stand for the studies' true effects.
            observed: Further rows, with responses, to learn the groups' effects from. Nothing is refitted.
            level: The chance that an interval holds its response; at least that, if it is discrete.
            trials: For events, their trials: a number or a column. The default is the new rows' `weights`
                column or `cbind`.

        Returns:
            `mean`, `std_error`, `lower` and `upper`, on the index of `newdata` and the scale of `predict`.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.forecast({"Days": [10], "Subject": [308]}).iloc[0].round().to_dict()
            {'mean': 450.0, 'std_error': 30.0, 'lower': 391.0, 'upper': 509.0}
        """
        return forecast(self._fit, newdata, observed, level, trials)

    def forecast_cov(
        self, newdata: Any, *, observed: Any = None, trials: int | str | None = None
    ) -> pd.DataFrame:
        """The covariance of the errors of several forecasts, as is needed for their sum or difference.

        Args:
            newdata: The rows to forecast.
            observed: As in `forecast`.
            trials: As in `forecast`.

        Returns:
            A square frame, labelled on both sides by the index of `newdata`.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.forecast_cov({"Days": [10, 11], "Subject": [308, 308]}).iloc[0].round().tolist()
            [903.0, 280.0]
        """
        return forecast_cov(self._fit, newdata, observed, trials)

    def holdout(self, last: int = 1, *, level: float = 0.95) -> Holdout:
        """Refit without each group's last rows, and forecast them.

        Args:
            last: The number of rows to hold out of each group.
            level: The level of the forecasts' intervals.

        Returns:
            The forecasts, with their mean squared error and coverage.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> len(fit.holdout(last=2).forecasts)
            36
        """
        return holdout(self._fit, last, level)

    def update(self, formula: str | None = None, data: Any = None, **options: Any) -> "Result":
        """Fit the model again, with some of it changed.

        Args:
            formula: A new formula, in which a dot stands for that side of the old one.
            data: New data. A loaded fit needs them if the new model uses other columns.
            **options: Any other arguments of `fit`. `joint`, `reml` and `inference` carry over only if the
                new distributions allow them, and a new distribution sets a joint model's degrees of freedom.

        Returns:
            A new result. This one is not changed.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.update(errors="t").family
            'normal/t'
            >>> fit.update(". ~ . - Days").fixef().index.tolist()
            ['Intercept']
        """
        data = self._source if data is None else data
        model = updated(self._fit.model, formula, data, options, caller_context())
        inference = changed_inference(self._fit, model, data, options)
        return Result(fit_model(model, options.get("progress"), inference), data)

    def anova(self, type: int = 3) -> pd.DataFrame:
        """F tests of the fixed terms, by the method that `inference` names.

        Factors are tested at zero for any covariate that they interact with, so centre such covariates.

        Args:
            type: 3 tests a term on means that weight the levels of other factors equally. 2 tests what it
                adds to the terms that do not contain it.

        Returns:
            A row for each term, with `statistic`, `num_df`, `den_df` and `p_value`.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.anova().loc["Days"].round(1).to_dict()
            {'statistic': 48.6, 'num_df': 1.0, 'den_df': 18.0, 'p_value': 0.0}
        """
        return anova(self._fit, type)

    def test(self, hypothesis: str, alternative: str = "two-sided", *, level: float = 0.95) -> HypothesisTest:
        """A Wald test of linear hypotheses about the fixed effects.

        Args:
            hypothesis: Equations such as `"age = 0.5"` or `"a = b, c = 0"`.
            alternative: "two-sided"; or, for one equation, that its left side is "less" or "greater" than its
                right. The interval is then one-sided too.
            level: The level of the intervals in `estimates`.

        Returns:
            The joint test. Its `estimates` has a row for each equation: the left side less the right.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("distance ~ age*Sex + (1|Subject)", mr.datasets.load("orthodont"))
            >>> fit.test("age + age:Sex[T.Male] = 0").estimates["estimate"].round(3).tolist()
            [0.784]
        """
        return wald_test(self._fit, hypothesis, level, alternative)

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
        scale: str = "link",
        weights: str = "equal",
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
            scale: "link" is that of the linear predictor. "response" takes those means back through the link,
                as emmeans does, so they are for a group whose effects are zero; it compares them by ratios
                after a log, and by odds ratios after a logit. "population" averages them over the law of
                effects, with any extra zeros, and compares them by differences. "response" also undoes a
                monotone transform of one column, such as `log(y)`, which gives typical values and not
                arithmetic means.
            weights: "equal" averages the other factors' levels alike, and "proportional" by their shares of
                the rows.

        Returns:
            The columns of `tidy()`, indexed by the levels of `within` and then by those of `by` or by pair.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("distance ~ age*Sex + (1|Subject)", mr.datasets.load("orthodont"))
            >>> gaps = fit.marginal_means("Sex", within="age", at={"age": [8, 14]}, versus="Female")
            >>> gaps["estimate"].round(2).to_dict()
            {(8, 'Male - Female'): 1.41, (14, 'Male - Female'): 3.24}
        """
        question = Question(by, within, at, pairwise, versus, adjust, level, scale, weights)
        return marginal_means(self._fit, question)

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
        scale: str = "link",
        weights: str = "equal",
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
            scale: That of the means whose slopes these are. Comparisons are always differences.
            weights: As in `marginal_means`.

        Returns:
            A table like that of `marginal_means`.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("distance ~ age*Sex + (1|Subject)", mr.datasets.load("orthodont"))
            >>> fit.marginal_slopes("age", by="Sex")["estimate"].round(2).to_dict()
            {'Female': 0.48, 'Male': 0.78}
        """
        question = Question(by, within, at, pairwise, versus, adjust, level, scale, weights)
        return marginal_slopes(self._fit, of, question)

    def population_mean(self, newdata: Any, *, level: float = 0.95) -> pd.DataFrame:
        """The mean response over all groups at new rows, with its confidence interval.

        Args:
            newdata: A table with the columns of the fixed part. It needs no grouping column.
            level: The confidence level.

        Returns:
            The columns of `tidy()`, on the index of `newdata`. A row with a missing value gives NaN. With a
            link there is no test, and the limits allow for the error in the law of effects too.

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
        """Test whether the random effects are skewed. It needs a normal fit with one grouping factor.

        Args:
            method: "score" needs no other fit. "bootstrap" fits skew-normal effects, and simulates the
                likelihood ratio.
            n: The number of samples for the bootstrap.
            seed: The seed of those samples.
            n_jobs: The number of workers that fit them.

        Returns:
            The test. Heavy tails or one outlying group can also make it reject.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> round(fit.skewness_test().p_value, 2)
            0.74
        """
        return skewness_test(self._fit, method, n, seed, n_jobs)

    def check_loglik(self, draws: int | None = None, *, seed: int | None = 0) -> LoglikCheck:
        """The true log-likelihood at the estimates, by a route that is independent of the fit's.

        Use it where `exact` is false. Continuous effects are integrated by importance sampling, unless the
        whole model is normal.

        Args:
            draws: The number of draws of the effects, 64 or more. The default suits the size of the data.
            seed: The seed of those draws.

        Returns:
            Its `loglik`, and a `std_error` that is 0 where the route is exact.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> robust = fit.update(errors="row-t")
            >>> abs(robust.check_loglik().loglik - robust.loglik) < 0.5
            True
        """
        return check_loglik(self._fit, draws, seed)

    def diagnostics(self) -> pd.DataFrame:
        """Find the groups that the model describes badly, or discounts. The groups must be independent.

        Returns:
            A row for each group: its `loglik`; its squared Mahalanobis `distance` from the model, with a
            `p_value`; and `random_weight` and `error_weight`, which are well below 1 if its effects are
            outlying or its errors large.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.diagnostics().nsmallest(2, "p_value").index.tolist()
            [332, 308]
        """
        return diagnostics(self._fit)

    def influence(
        self, factor: str | None = None, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """How the fixed effects change when each group is left out.

        Args:
            factor: The grouping factor whose levels are left out. The default is the first.
            n_jobs: The number of workers.
            progress: Show a progress bar.

        Returns:
            A row for each group: `cooks_distance`, and each fixed effect with the group minus that without
            it.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.influence()["cooks_distance"].nlargest(1).round(2).to_dict()
            {309: 0.16}
        """
        return influence(self._fit, factor, n_jobs, progress)

    def r2(self) -> pd.Series:
        """The shares of the response's variance that the model explains (Nakagawa and Schielzeth, 2013).

        With a link they are on the latent scale, as in R's package insight.

        Returns:
            `marginal`, for the fixed effects, and `conditional`, for the fixed and random ones together.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.r2().round(2).to_dict()
            {'marginal': 0.29, 'conditional': 0.79}
        """
        return r2(self._fit)

    def icc(self) -> float:
        """The intraclass correlation. With a link it is on the latent scale, as `r2` is.

        Returns:
            The share of the variance about the population's mean that lies between groups.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> round(fit.icc(), 2)
            0.71
        """
        return icc(self._fit)

    def heterogeneity(self) -> pd.Series:
        """How much the studies of a fit with `variances` disagree, beyond what the fixed effects explain.

        Returns:
            I² as the share `i2`, with a part such as `i2(district)` for each of several factors; it is NaN if
            the effects' variance is infinite. Then Cochran's `q`, with its `df` and `p_value`.

        Examples:
            >>> import mixedrobust as mr
            >>> schools = mr.datasets.load("konstantopoulos")
            >>> fit = mr.fit("yi ~ 1 + (1|district/school)", schools, variances="vi", reml=True)
            >>> fit.heterogeneity().head(3).round(2).to_dict()
            {'i2': 0.95, 'i2(district)': 0.63, 'i2(district:school)': 0.32}
        """
        return heterogeneity(self._fit)

    def group_moments(self, level: Any, factor: str | None = None) -> tuple[pd.Series, pd.DataFrame]:
        """The mean and covariance that the model gives to one group's responses, before it sees them.

        Args:
            level: The group's label.
            factor: Its grouping factor. The default is the first.

        Returns:
            The mean and the covariance, labelled by the group's rows.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> mean, cov = fit.group_moments(308)
            >>> mean.head(2).round().tolist(), cov.shape
            ([251.0, 262.0], (10, 10))
        """
        return group_moments(self._fit, level, factor)

    def plot(self, kind: str = "diagnostics", **options: Any) -> "Figure":
        """Draw the fit.

        | `kind` | Shows | Options |
        |---|---|---|
        | "diagnostics" | Residuals, and unusual groups or frequencies | `simulations`, `seed` |
        | "qq" | Effects and residuals against the model | `factor`, `effects`, `histograms`, and those two |
        | "acf" | The residuals' autocorrelation | `factor`, `time`, `lags`, and those two |
        | "weights" | The rows that were discounted | |
        | "ranef" | Each group's effects | `factor`, `effects`, `level` |
        | "distribution" | The effects' fitted distribution | `factor`, `effects` |
        | "trajectories" | Data and fitted lines | `factor`, `x`, `by`, `groups`, `panels`, `seed` |
        | "marginal_means" | That method's table | Its arguments |
        | "curve" | The marginal mean along `x` | `x`, `by`, `at`, `level`, `scale`, `weights` |
        | "error_cov" | The errors' scale and correlation by occasion | |
        | "forest" | The studies of a meta-analysis, pooled | `level`, `exponentiate` |
        | "history" | The log-likelihood by iteration | |

        Args:
            kind: One of the above.
            **options: `factor` names a grouping factor, `effects` columns of its `ranef()`, and `groups` some
                of its levels. `x`, `by` and `time` name columns that the model uses.

        Returns:
            A matplotlib figure. Write it with `savefig`, or show it with `matplotlib.pyplot.show()`.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> figure = fit.plot("trajectories", panels=True, groups=[308, 309])
            >>> len(figure.axes)
            2
        """
        return plot(self._fit, kind, **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit to a file that `load` reads, in this release and later ones.

        The file holds the rows and columns that the model used, so share it as you would the data.

        Args:
            path: The file's name. An older file is replaced only once the new one is complete.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.save("sleep.fit")
            >>> mr.load("sleep.fit").loglik == fit.loglik
            True
        """
        save_fit(self._fit, path)
