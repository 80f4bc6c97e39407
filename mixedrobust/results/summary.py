"""The printed summary of a fit, laid out as lme4 users expect."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mixedrobust.display.numbers import format_column, format_p
from mixedrobust.display.summary import Facts, Summary, Table
from mixedrobust.inference.diagnostics.heterogeneity import heterogeneity
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.effects import candidates
from mixedrobust.inference.uncertainty.methods import uncertainty_of
from mixedrobust.inference.uncertainty.tidy import tidy
from mixedrobust.laws.response.errors import Errors
from mixedrobust.laws.response.links import LOG_LINK
from mixedrobust.laws.response.support import Reading
from mixedrobust.model import Model
from mixedrobust.notes import paragraphs
from mixedrobust.results.notes import summary_notes

_MOST_CORRELATIONS = 6


def summarise(fit: Fit) -> Summary:
    family = fit.model.family
    terms = tidy(fit, "all")
    method = "REML" if family.reml else "maximum likelihood"
    parts: list[Facts | Table | str] = [_heading(fit)]
    if fit.model.spec.groupings or fit.model.spec.estimates_sigma:
        parts.append(_random_effects(fit, terms))
    if fit.model.spec.known_variances and fit.model.finest_detail != "groups":
        parts.append(_heterogeneity(fit))
    parts += _law_and_structure_tables(fit, terms)
    if len(fit.parameters.beta):
        parts.append(_fixed_effects(fit, terms.iloc[: len(fit.parameters.beta)]))
        parts += _ratios(fit, terms)
    kind = "Linear mixed model" if fit.model.spec.groupings else "Linear model"
    kind = "Common-effect model" if fit.model.common_effect else kind
    kind = kind if family.response.additive else f"Generalised {kind.lower()}"
    return Summary(f"{kind} fitted by {method}", [*parts, *paragraphs(summary_notes(fit, terms))])


def _heading(fit: Fit) -> Facts:
    model, estimate = fit.model, fit.estimate
    additive = model.family.response.additive
    options = {
        **({} if additive else _response_facts(model)),
        "Dispersion": model.spec.dispersion,
        "Correlation": model.correlation,
        model.spec.weighting.capitalize() if additive else "Trials": model.spec.weights,
    }
    groups = ", ".join(f"{grouping.name}, {grouping.n_levels:,}" for grouping in model.spec.all_groupings)
    counts = {} if model.design.bounds is None else model.n_censored
    censored = ", ".join(f"{count:,} {side}" for side, count in counts.items() if count)
    return Facts(
        [
            ("Formula", " ".join(model.spec.formula.split())),
            ("Family", model.family.name),
            *((label, str(value)) for label, value in options.items() if value is not None),
            ("Observations", f"{model.outline.nobs:,}"),
            *([("Censored", censored)] if censored else []),
            *([("Groups", groups)] if groups else []),
            ("Parameters", str(estimate.n_params)),
            ("REML log-likelihood" if model.family.reml else "Log-likelihood", f"{estimate.loglik:.2f}"),
            ("AIC", f"{fit.aic:.2f}"),
            ("BIC", f"{fit.bic():.2f}"),
        ]
    )


def _response_facts(model: Model) -> dict[str, str | None]:
    law, spec = model.family.response, model.spec
    variance = law.ordinary.variance_function
    if not spec.counts_events and spec.weights is None:
        variance = variance.removesuffix(" / trials")
    categories = spec.categories if law.reading is Reading.RANK else None
    return {
        "Event": spec.event,
        "Categories": None if categories is None else " < ".join(map(str, categories)),
        "Link": law.link.name,
        "Variance": variance or None,
        "Extra zeros": spec.zeros,
    }


def _random_effects(fit: Fit, terms: pd.DataFrame) -> Table:
    values, labels, rows = terms["estimate"], [], []
    for grouping in fit.model.spec.groupings:
        for number, column in enumerate(grouping.columns):
            labels.append((grouping.name if number == 0 else "", column))
            own = {
                name: values.get(f"{name}({column}|{grouping.name})")
                for name in ("sd", "scale", "skew", "shape")
            }
            earlier = [
                values.get(f"cor({other},{column}|{grouping.name})") for other in grouping.columns[:number]
            ]
            known = [_correlation(value) for value in earlier]
            own["cor"] = (
                " ".join(known[:_MOST_CORRELATIONS]) if any(value is not None for value in earlier) else ""
            )
            rows.append(own)
    if isinstance(errors := fit.parameters.response, Errors) and fit.model.spec.estimates_sigma:
        scale = errors.spread(fit.parameters.log_dispersion)
        labels.append(("Residual", ""))
        sd = scale * np.sqrt(errors.standard_variance)
        own = {"sd": sd, "scale": scale if fit.model.family.has_scales else None, "cor": ""}
        rows.append(own | {"shape": errors.values.get("shape")})

    numbers = pd.DataFrame(rows, pd.MultiIndex.from_tuples(labels, names=["Group", "Effect"]))
    shown = pd.DataFrame({"Variance": format_column(numbers["sd"] ** 2)}, numbers.index)
    shown["Std.Dev."] = format_column(numbers["sd"])
    if (width := numbers["cor"].str.len().max()) > 0:
        shown["Corr"] = numbers["cor"].str.ljust(width).to_numpy()
    for name in ("scale", "skew", "shape"):
        if name in numbers and numbers[name].notna().any():
            shown[name.capitalize()] = format_column(numbers[name].astype(float))
    return Table("Random effects" if fit.model.spec.groupings else "Errors", shown)


def _heterogeneity(fit: Fit) -> str:
    """A sentence with I² and Q."""
    values = fit.derived(heterogeneity)
    shares = [
        f"{name} {values[key]:.1%}" for name in fit.model.factor_names if (key := f"i2({name})") in values
    ]
    by_factor = f" ({', '.join(shares)})" if shares else ""
    facts = ["I² is undefined" if np.isnan(values["i2"]) else f"I² = {values['i2']:.1%}{by_factor}"]
    if np.isfinite(values["q"]):
        p = format_p(values["p_value"])
        p = f"< {p[1:]}" if p.startswith("<") else f"= {p}"
        facts.append(f"Q = {values['q']:.2f} on {values['df']:.0f} df, p {p}")
    moderated = any(term.variables for term in fit.model.spec.fixed_terms)
    return f"{'Residual heterogeneity' if moderated else 'Heterogeneity'}: {'; '.join(facts)}."


def _correlation(value: float | None) -> str:
    """The correlation to two decimals, or to more where those would make it look perfect."""
    if value is None or np.isnan(value):
        return "    ."
    decimals = next((d for d in range(2, 9) if abs(round(value, d)) < 1 or abs(value) == 1), 9)
    return f"{value:{decimals + 3}.{decimals}f}"


def _law_and_structure_tables(fit: Fit, terms: pd.DataFrame) -> Iterator[Table]:
    family, sections = fit.model.family, np.array([term.section for term in fit.terms])
    if family.masses is not None:
        yield _masses(fit, terms[sections == "masses"])
        if len(fit.estimate.candidates) > 1:
            table = candidates(fit)
            shown = pd.DataFrame(
                {"Masses": table["masses"].map(str), "Parameters": table["n_params"].map(str)}
            )
            shown[["logLik", "AIC", "BIC"]] = table[["loglik", "aic", "bic"]].map("{:.2f}".format)
            shown.index = pd.Index([f"{table.index.name} = {size}" for size in table.index])
            yield Table(f"Sizes tried, chosen by {family.masses._arguments()['criterion'].upper()}", shown)
    tails = _estimates(terms[sections == "tails"])
    for _, term, fixed in family.shape_terms(fit.parameters):
        if fixed and np.isfinite(term.value):
            tails.loc[term.name] = [f"{term.value:g}", "(fixed)", "", ""]
    if len(tails):
        yield Table("Tails", tails)
    law, own = fit.parameters.response, _estimates(terms[sections == "response"])
    if not law.additive and law.dispersion and law.fixed_dispersion is not None:
        own.loc[law.dispersion] = [f"{law.fixed_dispersion:g}", "(fixed)", "", ""]
    if len(own):
        yield Table("Response" if law.thresholds is None else "Thresholds", own)
    if (sections == "zeros").any():
        yield Table("Extra zeros (logit of their chance)", _estimates(terms[sections == "zeros"]))
    structure = terms[sections == "structure"]
    if len(structure):
        yield Table("Error structure" if law.additive else "Dispersion", _estimates(structure))


def _estimates(rows: pd.DataFrame) -> pd.DataFrame:
    titles = {"estimate": "Estimate", "std_error": "Std. Error", "conf_low": "2.5%", "conf_high": "97.5%"}
    return pd.DataFrame(
        {title: format_column(rows[name]) for name, title in titles.items()}, rows.index, dtype=object
    )


def _masses(fit: Fit, others: pd.DataFrame) -> Table:
    (grouping,) = fit.model.spec.groupings
    numbers = range(1, fit.parameters.effects[0].n_masses + 1)
    columns = [
        (column, [f"mass[{k}]({column}|{grouping.name})" for k in numbers]) for column in grouping.columns
    ]
    titles, cells = [], []
    for title, names in [*columns, ("Weight", [f"weight[{k}]({grouping.name})" for k in numbers])]:
        titles += [title, "Std. Error"]
        cells += [
            format_column(others.loc[names, "estimate"], 3),
            format_column(others.loc[names, "std_error"], 3),
        ]
    return Table("Masses", pd.DataFrame(np.transpose(cells), [str(k) for k in numbers], titles))


def _fixed_effects(fit: Fit, rows: pd.DataFrame) -> Table:
    shown = _estimates(rows).iloc[:, :2]
    letter = "z" if np.isinf(rows["df"]).all() else "t"
    if letter == "t":
        shown = shown.assign(df=_unless_missing(rows["df"].where(rows["std_error"].notna()), "{:.1f}"))
    tests = {
        f"{letter} value": _unless_missing(rows["statistic"], "{:.2f}"),
        f"Pr(>|{letter}|)": rows["p_value"].map(format_p),
    }
    method = uncertainty_of(fit).t_tests.replace("t tests", f"{letter} tests")
    return Table(f"Fixed effects ({method})", shown.assign(**tests))


def _ratios(fit: Fit, terms: pd.DataFrame) -> Iterator[Table]:
    """The fixed effects but the intercept, exponentiated, if the link makes those ratios."""
    law, spec = fit.parameters.response, fit.model.spec
    columns = [column for term in spec.fixed_terms if term.variables for column in term.columns]
    if law.link.ratio is None or not columns:
        return
    rows = terms.iloc[columns]
    with np.errstate(over="ignore"):
        shown = _estimates(np.exp(rows[["estimate", "std_error", "conf_low", "conf_high"]]))
    title = f"{law.link.ratio.capitalize()}s"
    if law.thresholds is not None:
        title += " of a higher category"
    elif len(columns) == len(fit.parameters.beta):  # without an intercept, some may be levels and not ratios
        title = "Exponentiated fixed effects"
    elif law.link.ratio == LOG_LINK.ratio:
        title = "Rate ratios" if law.support.discrete else "Ratios of means"
    yield Table(title, shown.drop(columns="Std. Error"))


def _unless_missing(values: pd.Series, pattern: str) -> list[str]:
    return ["" if np.isnan(value) else pattern.format(value) for value in values]
