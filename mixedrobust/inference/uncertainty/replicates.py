"""The estimates from a bootstrap's refits, and the intervals that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedrobust.arguments import check_choice, check_count
from mixedrobust.arrays import Floats
from mixedrobust.display.numbers import format_column
from mixedrobust.display.summary import Summary, Table
from mixedrobust.errors import ConvergenceWarning, ModelError, warn
from mixedrobust.inference.uncertainty.wald import (
    LIMITS,
    Derivation,
    Null,
    derived_values,
    tested_against,
    wald_table,
)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of a bootstrap.

    Attributes:
        original: The estimates from the data.
        estimates: A row for each refit that succeeded, and a column for each term.
        failed: The number of refits that failed, and so have no row.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("Reaction ~ Days + (1|Subject)", mr.datasets.load("sleepstudy"))
        >>> draws = fit.bootstrap(10)  # use 1,000 or more in earnest
        >>> draws.estimates.shape, draws.failed
        ((10, 4), 0)
    """

    original: pd.Series
    estimates: pd.DataFrame
    failed: int

    def confint(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """Confidence intervals from the refits.

        Args:
            level: The confidence level.
            method: "percentile" takes the refits' percentiles, and "wald" their standard deviation.

        Returns:
            `conf_low` and `conf_high`, with a row for each term.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (1|Subject)", mr.datasets.load("sleepstudy"))
            >>> draws = fit.bootstrap(10)  # use 1,000 or more in earnest
            >>> draws.confint().loc["Days"].between(7, 14).tolist()
            [True, True]
        """
        check_choice("method", method, ("percentile", "wald"))
        if method == "wald":
            return wald_table(self.original, self._std_error(), level=level)[LIMITS]
        return self.tidy(level)[LIMITS]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The original estimates, with bootstrap standard errors and percentile limits.

        A refit in which a term is undefined is left out for that term.

        Args:
            level: The confidence level.

        Returns:
            The columns of `Result.tidy`, with a row for each term.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (1|Subject)", mr.datasets.load("sleepstudy"))
            >>> draws = fit.bootstrap(10)  # use 1,000 or more in earnest
            >>> draws.tidy()["estimate"].round(1).head(2).to_dict()
            {'Intercept': 251.4, 'Days': 10.5}
        """
        table = wald_table(self.original, self._std_error(), level=level)
        table[LIMITS] = np.array([_percentiles(draws, level) for draws in self._draws()])
        return table

    def derive(self, function: Derivation, level: float = 0.95, *, null: Null = 0) -> pd.DataFrame:
        """Intervals for functions of the parameters, which are computed for every refit.

        Args:
            function: Takes the estimates as a Series, and returns a dict of numbers.
            level: The confidence level.
            null: What they are tested against, as in `Result.derive`.

        Returns:
            The columns of `tidy()`, with a row for each key of that dict.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (1|Subject)", mr.datasets.load("sleepstudy"))
            >>> draws = fit.bootstrap(10)  # use 1,000 or more in earnest
            >>> draws.derive(lambda p: {"a week": 7 * p["Days"]})["estimate"].round().to_dict()
            {'a week': 73.0}
        """
        original = derived_values(function, self.original)
        rows = [derived_values(function, row) for _, row in self.estimates.iterrows()]
        derived = Bootstrap(original, pd.DataFrame(rows, columns=original.index), self.failed)
        return tested_against(derived.tidy(level), null)

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    def _draws(self) -> list[Floats]:
        columns = self.estimates[self.original.index].to_numpy(dtype=float).T
        return [column[~np.isnan(column)] for column in columns]

    def _std_error(self) -> list[float]:
        return [x.std(ddof=1) if len(x) > 1 and np.isfinite(x).all() else np.nan for x in self._draws()]

    def _summary(self) -> Summary:
        table = self.tidy()[["estimate", "std_error", *LIMITS]].apply(format_column)
        table.columns = ["Estimate", "Std. error", "2.5%", "97.5%"]
        undefined = self.estimates.isna().sum()
        notes = [f"{term} is undefined in {n} of the refits." for term, n in undefined.items() if n]
        infinite = np.isinf(self.estimates).sum()
        notes += [f"{term} is infinite in {n} of the refits." for term, n in infinite.items() if n]
        title = f"Bootstrap: {len(self.estimates)} refits succeeded, {self.failed} failed"
        return Summary(title, [Table("", table), *notes])


def check_replicates(n: int) -> None:
    """Refuse a number of refits that gives no spread."""
    check_count("The number of bootstrap refits", n, 2)


def collect_replicates(original: pd.Series, refits: Sequence[pd.Series | Floats | None]) -> Bootstrap:
    """Gather refits, with `None` for each that failed, and warn of the failures.

    A Series is matched to `original` by its labels, an array by position.
    """
    rows = [x.reindex(original.index) if isinstance(x, pd.Series) else x for x in refits if x is not None]
    failed = len(refits) - len(rows)
    if not rows:
        raise ModelError(f"All {failed} bootstrap refits failed. Try a simpler model, or more groups.")
    if failed:
        warn(
            f"{failed} of {len(refits)} bootstrap refits failed and are left out, "
            "so the intervals may be too narrow.",
            ConvergenceWarning,
        )
    return Bootstrap(original, pd.DataFrame(np.array(rows, dtype=float), columns=original.index), failed)


def _percentiles(draws: Floats, level: float) -> Floats:
    if not len(draws):
        return np.full(2, np.nan)
    # Interpolating towards an infinite draw gives NaN, so take the nearest draw instead.
    tails = [(1 - level) / 2, (1 + level) / 2]
    return np.quantile(draws, tails, method="linear" if np.isfinite(draws).all() else "nearest")
