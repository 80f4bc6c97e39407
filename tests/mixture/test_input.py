import numpy as np
import pytest

from mixedrobust.errors import DataError, DataWarning, FormulaError, ModelError
from mixedrobust.mixture import fit_mixture
from mixedrobust.mixture.estimators import METHODS
from tests.mixture.cases import FORMULA, TIMES, estimates, long, simulate

EXPECTED = estimates(fit_mixture(FORMULA, TIMES))


@pytest.mark.parametrize("method", METHODS)
def test_units_origin_and_row_order_do_not_matter(method):
    changed = TIMES.assign(rt=1e6 + 1000 * TIMES["rt"], trial="t" + TIMES["trial"].astype(str))
    changed = changed.sample(frac=1, random_state=0).set_axis([0] * len(TIMES))
    original = fit_mixture(FORMULA, TIMES, method=method).tidy()
    tidy = fit_mixture(FORMULA, changed, method=method, occasion="trial").tidy()
    np.testing.assert_allclose(
        (tidy["estimate"] - [0, 1e6, 1e6]) / [1, 1e3, 1e3], original["estimate"], rtol=1e-5
    )
    np.testing.assert_allclose(tidy["std_error"] / [1, 1e3, 1e3], original["std_error"], rtol=1e-5)


def test_occasions_that_groups_do_not_share_give_the_order():
    dated = TIMES.assign(day=np.arange(len(TIMES))).sample(frac=1, random_state=0)
    np.testing.assert_allclose(estimates(fit_mixture(FORMULA, dated, occasion="day")), EXPECTED)


def test_the_response_may_use_the_callers_functions():
    def negated(x):
        return -x

    fit = fit_mixture("negated(rt) ~ 1 + (1|child)", TIMES)
    np.testing.assert_allclose([fit.weights[1], *-fit.means[::-1]], EXPECTED)


@pytest.mark.parametrize("ascending", [True, False])
def test_rows_sorted_by_the_response_are_shuffled_with_a_warning(ascending):
    with pytest.warns(DataWarning, match="sorted"):
        fit = fit_mixture(FORMULA, TIMES.sort_values("rt", ascending=ascending, kind="stable"))
    np.testing.assert_allclose(estimates(fit), EXPECTED, atol=0.1)


def test_short_groups_are_reported_and_still_classified():
    first = TIMES["child"] == TIMES["child"].iloc[0]
    with pytest.warns(DataWarning, match="1 of 197 groups"):
        fit = fit_mixture(FORMULA, TIMES[~first | (TIMES["trial"] == 1)])
    np.testing.assert_allclose(estimates(fit), estimates(fit_mixture(FORMULA, TIMES[~first])))
    assert np.isfinite(fit.posterior().to_numpy()).sum() == 2 * 197


@pytest.mark.parametrize("column", ["rt", "trial"])
def test_missing_values_drop_their_rows(column):
    holed = TIMES.assign(**{column: TIMES[column].where(np.arange(len(TIMES)) != 7)})
    with pytest.warns(DataWarning):
        fit = fit_mixture(FORMULA, holed, occasion="trial")
    np.testing.assert_allclose(
        estimates(fit), estimates(fit_mixture(FORMULA, holed.dropna(), occasion="trial"))
    )


@pytest.mark.parametrize(
    "formula",
    [
        "rt ~ trial + (1|child)",
        "rt ~ (trial|child)",
        "rt ~ (0 + trial|child)",
        "rt ~ (1|child) + (1|trial)",
        "rt ~ offset(trial) + (1|child)",
        "rt ~ 0 + (1|child)",
        "rt ~ 1",
    ],
)
def test_other_formulas_are_refused(formula):
    with pytest.raises(FormulaError, match=r"\(1\|"):
        fit_mixture(formula, TIMES)


@pytest.mark.parametrize("method", METHODS)
def test_two_measurements_are_too_few(method):
    with pytest.raises(DataError, match="three"):
        fit_mixture(FORMULA, TIMES[TIMES["trial"] <= 2], method=method)


def test_a_bad_occasion_is_named():
    with pytest.raises(DataError, match="trial"):
        fit_mixture(FORMULA, TIMES, occasion="trail")
    with pytest.raises(DataError, match="more than one"):
        fit_mixture(FORMULA, TIMES.assign(trial=TIMES["trial"] // 2), occasion="trial")


def test_too_few_groups():
    with pytest.raises(DataError, match="at least 10 groups"):
        fit_mixture(FORMULA, long(simulate(8, 6, weight=0.5, gap=9)[0]))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "EM"}, "'multinomial'"),
        ({"triples": 21}, "1 to 20"),
        ({"triples": 0}, "1 to 20"),
        ({"triples": 2.5}, "whole"),
        ({"cuts": [1, 2]}, "belongs to method='multinomial'"),
        ({"method": "normal", "triples": 3}, "belongs to method='el'"),
        ({"method": "multinomial", "cuts": [1000, 2000]}, "one bin"),
        ({"method": "multinomial", "cuts": 10}, "list"),
        ({"seed": "a"}, "seed"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ModelError, match=message):
        fit_mixture(FORMULA, TIMES, **options)
