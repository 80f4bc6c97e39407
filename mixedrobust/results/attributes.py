"""What a result knows without further computing."""

from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import printable
from mixedrobust.families.correlation import Correlation
from mixedrobust.formula import Snapshot
from mixedrobust.inference.fit import Fit
from mixedrobust.results.summary import notes


class Attributes:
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
        """The number of levels of each grouping factor."""
        return {grouping.name: len(grouping.levels) for grouping in self._fit.model.spec.groupings}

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
        """The log-likelihood by iteration of the winning start. It never falls."""
        return self._fit.estimate.history.copy()

    @property
    def random(self) -> dict[str, Any]:
        """The fitted law of each grouping factor's effects."""
        law, effects = self._fit.model.family.random, self._fit.parameters.effects
        return {name: law._holding(found) for name, found in zip(self.n_groups, effects, strict=True)}

    @property
    def errors(self) -> Any:
        """The law of the errors, with its `df`."""
        family = self._fit.model.family
        return family.errors._with(df=family.error_df or self._fit.parameters.error_df)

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
