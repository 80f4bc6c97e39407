import numpy as np
import pytest

from mixedrobust.display.numbers import format_column, format_number, format_p


@pytest.mark.parametrize(
    "x, text",
    [
        (16.76111, "16.76"),
        (-0.0, "0"),
        (0.5, "0.5"),
        (9.99999, "10"),
        (1234567.8, "1234568"),
        (1.23456e-9, "1.235e-09"),
        (-3e12, "-3.000e+12"),
        (np.inf, "inf"),
        (-np.inf, "-inf"),
        (np.nan, ""),
    ],
)
def test_one_number(x, text):
    assert format_number(x) == text


def test_a_column_shares_its_decimals():
    assert format_column([16.76111, 0.660185, np.nan, np.inf]) == ["16.7611", "0.6602", "", "inf"]


def test_a_tiny_value_does_not_stretch_its_column():
    assert format_column([2.5, 1e-12]) == ["2.5", "1.000e-12"]


def test_every_entry_keeps_four_significant_digits():
    rng = np.random.default_rng(0)
    for column in rng.normal(size=(200, 3)) * 10.0 ** rng.integers(-12, 12, size=(200, 3)):
        np.testing.assert_allclose([float(text) for text in format_column(column)], column, rtol=5e-4)


def test_p_values():
    texts = [format_p(p) for p in (0.03, 0.12345, 2.341e-5, 0.0, np.nan)]
    assert texts == ["0.0300", "0.123", "2.34e-05", "<2e-16", ""]
