"""Type II and type III tests of the fixed terms."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mixedrobust.arguments import is_whole
from mixedrobust.arrays import Floats
from mixedrobust.display.frames import with_notes
from mixedrobust.errors import ModelError
from mixedrobust.formula import boolean_variables, listing, type_three_rows, type_two_rows
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tests.contrasts import FTest, describe_f_tests, f_test, why_no_test
from mixedrobust.laws.response.support import Reading
from mixedrobust.model import Model
from mixedrobust.triangles import triangle

_NUMERALS = {2: "II", 3: "III"}


def anova(fit: Fit, kind: int = 3) -> pd.DataFrame:
    if not is_whole(kind, 2) or kind not in _NUMERALS:
        raise ModelError(f"type must be the number 2 or 3; got {kind!r}.")
    model, booleans = fit.model, boolean_variables(fit.model.design)
    with model.threads():
        if kind == 2:
            hypotheses = type_two_rows(model.spec.fixed, _observed_triangle(model), booleans)
        else:
            hypotheses = type_three_rows(model.spec.fixed, triangle(model.outline.X), booleans)
        tests = [f_test(fit, rows) for rows in hypotheses.values()]
    table = pd.DataFrame(tests, pd.Index(list(hypotheses), name="term"), list(FTest._fields), dtype=float)
    return with_notes(table.astype({"num_df": int}), _notes(fit, kind, table, hypotheses))


def _observed_triangle(model: Model) -> Floats:
    """R in the QR of X, with a row for each observation. X is centred if thresholds hold its intercept."""
    X = model.outline.X
    if model.spec.aliasing.constants is not None:
        return triangle(np.ones((len(X), 1)), X)[1:, 1:]
    if model.spec.reading is Reading.EVENTS:
        return triangle(np.vstack(model.each_part(_triangle_of_trials, "rows", "anova()")))
    return triangle(X)


def _triangle_of_trials(part: Model) -> Floats:
    """Each trial counts, so that the hypotheses are the same however the trials are gathered into rows."""
    X, trials = part.sample.X, part.sample.weights
    return triangle(X if trials is None else np.sqrt(trials)[:, None] * X)


def _notes(fit: Fit, kind: int, table: pd.DataFrame, hypotheses: dict[str, Floats]) -> Iterator[str]:
    yield f"Type {_NUMERALS[kind]} {describe_f_tests(fit)}."
    terms = [term for term in fit.model.spec.fixed_terms if term.variables]
    if short := [term.name for term in terms if len(term.columns) < term.width]:
        yield (
            f"Empty cells or aliased columns in {listing(short)}: the tests cover only what the data can "
            "estimate, so read them with care."
        )
    untested = table.index[table["statistic"].isna() & (table["num_df"] > 0)]
    reasons = {term: why_no_test(fit, hypotheses[term]) for term in untested}
    for reason in dict.fromkeys(reasons.values()):
        yield f"No test of {listing(term for term in untested if reasons[term] == reason)}: {reason}."
