"""Type III tests of the fixed terms."""

from collections.abc import Iterator

import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.display.frames import with_notes
from mixedrobust.formula import boolean_variables, listing, type_three_rows
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tests.contrasts import FTest, describe_f_tests, f_test, why_no_test
from mixedrobust.triangles import triangle


def anova(fit: Fit) -> pd.DataFrame:
    model = fit.model
    with model.threads():
        hypotheses = type_three_rows(
            model.spec.fixed, triangle(model.outline.X), boolean_variables(model.design)
        )
        tests = [f_test(fit, rows) for rows in hypotheses.values()]
    table = pd.DataFrame(tests, pd.Index(list(hypotheses), name="term"), list(FTest._fields), dtype=float)
    return with_notes(table.astype({"num_df": int}), _notes(fit, table, hypotheses))


def _notes(fit: Fit, table: pd.DataFrame, hypotheses: dict[str, Floats]) -> Iterator[str]:
    yield f"Type III {describe_f_tests(fit)}."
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
