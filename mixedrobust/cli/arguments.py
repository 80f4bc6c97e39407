"""The command's grammar and help, and from its flags to the library's options.

A flag that is not given is None, so that the library's default holds.
One that would change nothing is refused.
"""

import argparse
import difflib
import re
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, fields
from typing import Any, NoReturn

from mixedrobust import __version__
from mixedrobust.cli.console import UsageError
from mixedrobust.inference.tests.marginal_means import WEIGHTS
from mixedrobust.inference.tests.multiplicity import ADJUSTMENTS
from mixedrobust.inference.tests.scales import SCALES
from mixedrobust.inference.uncertainty.methods import INFERENCE_OPTIONS, INFERENCES
from mixedrobust.laws.correlation import registry as structures
from mixedrobust.laws.family import choose_family
from mixedrobust.laws.masses import MOST_MASSES
from mixedrobust.laws.registry import RANDOM_LAWS
from mixedrobust.laws.response.choosing import error_classes, error_names
from mixedrobust.laws.response.registry import RESPONSES
from mixedrobust.model.options import CONTROL_OPTIONS
from mixedrobust.results.plots import KINDS
from mixedrobust.search.estimate import METHODS

_OVERVIEW = """examples:
  mixedrobust datasets
  mixedrobust fit orthodont "distance ~ age + (1|Subject)" --random skew-t --errors t
  mixedrobust fit toenail "outcome ~ treatment*month + (1|ID)" --family binomial
  mixedrobust select orthodont "distance ~ age + (1|Subject)"
  mixedrobust show saved.fit --means Sex --pairwise

Each command has its own --help."""

_FIT = """examples:
  mixedrobust fit sleepstudy "Reaction ~ Days + (Days|Subject)" --reml
  mixedrobust fit orthodont "distance ~ age + (1|Subject)" --errors t --error-df 4 --json
  mixedrobust fit oxboys "height ~ age + (1|Subject)" --random masses --masses 2-4
  mixedrobust fit epil "y ~ lbase + trt + (1|subject)" --family negative-binomial
  mixedrobust fit milk "protein ~ Time + (1|Cow)" --correlation ar --time Time
  mixedrobust fit fev "FEV1 ~ ARMCD*AVISIT" --correlation unstructured --time AVISIT --group USUBJID --reml
  mixedrobust fit ratpup "weight ~ Treatment*sex + (1|Litter)" --means Treatment --versus Control
  mixedrobust fit oats "yield ~ nitro + (1|Block)" --save oats.fit --predictions oats.csv"""

_SELECT = """examples:
  mixedrobust select orthodont "distance ~ age + (1|Subject)" --criterion aic
  mixedrobust select oats "yield ~ nitro + (1|Block)" --families normal/normal t/t "joint t"

The files, and the estimates in the JSON, are those of the best family."""

_SHOW = """examples:
  mixedrobust show oats.fit --plot checks.png
  mixedrobust show trial.fit --means arm --within visit --versus placebo
  mixedrobust show growth.fit --slopes age Sex --pairwise"""

CORRELATIONS = {
    re.sub("(?<=[a-z])(?=[A-Z])", "-", name).lower(): kind for name, kind in structures.CORRELATIONS.items()
}
#: The kinds of plot for each command, the default first.
PLOTS = {"fit": tuple(KINDS), "select": ("ranking", *KINDS), "show": tuple(KINDS)}

_CRITERIA = ("bic", "aic")
_PREDICTIONS = ("response", "link", "probabilities")
_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
_SEVERAL: dict[str, Any] = {"action": "extend", "nargs": "+"}

# For each flag that makes an object: the flags that are its arguments, and their names there.
_RANDOM = {
    "random_df": "df",
    "random_share": "share",
    "random_precision": "precision",
    "uncentered": "centered",
    "masses": "k",
    "pairs": "pairs",
    "criterion": "criterion",
}
_ERRORS = {"error_df": "df", "error_share": "share", "error_precision": "precision", "error_shape": "shape"}
_RESPONSE = {"family_size": "size", "family_precision": "precision", "family_shape": "shape"}
_CORRELATION = {
    "order": "order",
    "p": "p",
    "q": "q",
    "time": "time",
    "group": "group",
    "one_variance": "variances",
    "covariance_by": "by",
}


class _Once(argparse.Action):
    """argparse would ignore all but the last of a repeated option."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        flag: str | None = None,
    ) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{flag} is given twice. Keep one")
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")

    def refuse(self, extra: list[str]) -> NoReturn:
        flag = next((word.partition("=")[0] for word in extra if word.startswith("--")), None)
        if flag is None:
            self.error(f"Unexpected {' '.join(extra)!r}. Put a formula or a path with spaces in quotes")
        close = difflib.get_close_matches(flag, self._option_string_actions, n=1, cutoff=0.7)
        self.error(f"There is no option {flag} here" + (f"; the nearest is {close[0]}" if close else ""))


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="mixedrobust", description="Mixed models that do not assume normality.", epilog=_OVERVIEW
    )
    parser.add_argument("--version", action="version", version=f"mixedrobust {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, purpose, examples, add_own in (
        ("fit", "fit one model and print its summary", _FIT, _add_family),
        ("select", "fit every family and rank them", _SELECT, _add_ranking),
    ):
        command = commands.add_parser(
            name,
            prog=f"mixedrobust {name}",
            usage="%(prog)s DATA FORMULA [options]",
            help=purpose,
            description=f"{purpose.capitalize()}.",
            epilog=examples,
        )
        for add in (
            _add_model,
            _add_response,
            add_own,
            _add_structure,
            _add_inference,
            _add_search,
            _add_reader,
            _add_comparisons,
        ):
            add(command)
        _add_output(command, PLOTS[name], has_data=True)
    purpose = "print the summary of a saved fit"
    show = commands.add_parser(
        "show",
        prog="mixedrobust show",
        usage="%(prog)s FILE [options]",
        help=purpose,
        description=f"{purpose.capitalize()}.",
        epilog=_SHOW,
    )
    show.add_argument("file", metavar="FILE", help="a fit that --save or save() wrote")
    _add_inference(show)
    _add_comparisons(show)
    _add_output(show, PLOTS["show"], has_data=False)
    purpose = "list the bundled data sets, or describe one"
    datasets = commands.add_parser("datasets", help=purpose, description=f"{purpose.capitalize()}.")
    datasets.add_argument("name", nargs="?", metavar="NAME", help="the data set to describe")

    flags, extra = parser.parse_known_args(arguments)
    if extra:
        commands.choices.get(flags.command, parser).refuse(extra)
    if flags.command is None:
        parser.error(f"Give a command: {', '.join(commands.choices)}")
    return flags


def _add_model(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        metavar="DATA",
        help="a CSV, TSV, xlsx, Parquet, Stata, SAS, SPSS or rds file, or a bundled data set",
    )
    add("formula", metavar="FORMULA", help='in quotes, as lme4 writes it: "y ~ x + (1|group)"')


def _effects_laws(text: str) -> str | dict[str, str]:
    """One law's name, or one for each of some factors."""
    pairs = [[word.strip() for word in part.rpartition("=")[::2]] for part in text.split(",")]
    laws = dict(pairs)
    for law in laws.values():
        if law not in RANDOM_LAWS:
            raise ArgumentTypeError(
                f"invalid choice: {law!r} (choose from {', '.join(map(repr, RANDOM_LAWS))})"
            )
    if len(laws) < len(pairs) or ("" in laws and len(laws) > 1):
        raise ArgumentTypeError("give one law, or name each factor once, as in Subject=t,Word=skew-t")
    return laws.get("", laws)


def _add_response(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("response").add_argument
    add("--family", metavar="NAME", help=f"its law: gaussian (the default), {', '.join(RESPONSES)}")
    links = dict.fromkeys(link.name for choice in RESPONSES.values() for link in choice._law.links)
    add("--link", metavar="NAME", help=f"{', '.join(links)} (default: the family's first)")
    add("--zeros", metavar="FORMULA", help='a one-sided formula for the logit of extra zeros, such as "~ 1"')
    add("--categories", **_SEVERAL, metavar="LABEL", help="its labels in order; of two, the event is second")
    add("--family-size", type=float, metavar="K", help="fix the size of negative-binomial")
    add("--family-precision", type=float, metavar="P", help="fix the precision of beta or beta-binomial")
    add("--family-shape", type=float, metavar="K", help="fix the shape of gamma")


def _add_family(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("effects and errors").add_argument
    laws = ", ".join(RANDOM_LAWS)
    by_factor = "or one for each factor, as in Subject=t,Word=skew-t"
    add(
        "--random",
        type=_effects_laws,
        metavar="LAW",
        help=f"the effects' law: {laws} (default: normal); {by_factor}",
    )
    laws = ", ".join(error_names())
    add("--errors", choices=error_names(), metavar="LAW", help=f"the errors' law: {laws} (default: normal)")
    add("--joint", **_SWITCH, help="a group's effects and errors share one mixing variable")
    add("--reml", **_SWITCH, help="fit a normal model by REML, not maximum likelihood")
    add("--random-df", type=float, metavar="DF", help="fix the df of t or slash effects, skewed or not")
    add("--error-df", type=float, metavar="DF", help="fix the df of t or slash errors, skewed or not")
    add("--error-shape", type=float, metavar="K", help="fix the shape of ex-Gaussian errors")
    for side, owner in (("random", "effects"), ("error", "errors")):
        add(f"--{side}-share", type=float, metavar="P", help=f"fix the share of contaminated {owner}")
        add(f"--{side}-precision", type=float, metavar="R", help="fix the ordinary variance over theirs")
    add("--uncentered", **_SWITCH, help="give skew effects location zero, not mean zero")
    add("--masses", type=_sizes, metavar="K", help="the number of masses, or candidates: 3, 2-6 or 2,4,8")
    add("--pairs", type=_sizes, metavar="K", help="the same for pairs of symmetric masses")
    add("--criterion", choices=_CRITERIA, help="what chooses among numbers of masses (default: bic)")


def _add_ranking(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("ranking").add_argument
    add("--criterion", choices=_CRITERIA, help="what ranks the families (default: bic)")
    add("--families", **_SEVERAL, metavar="NAME", help='such as skew-t/normal or "joint t" (default: all)')
    add("--jobs", type=int, metavar="N", help="the number of processes; -1 uses every core (default: 1)")


def _add_structure(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("error structure").add_argument
    add("--dispersion", metavar="FORMULA", help='for log sigma, or the log of its like, as in "~ Sex"')
    add("--correlation", choices=CORRELATIONS, help="the errors' correlation within a group")
    add("--order", type=int, metavar="N", help="the number of lags of ar (default: 1)")
    add("--p", type=int, metavar="N", help="the number of autoregressive lags of arma")
    add("--q", type=int, metavar="N", help="the number of moving-average lags of arma")
    add("--time", metavar="COLUMN", help="the times or visits (default for ar and arma: row order)")
    add("--group", metavar="COLUMN", help="what errors are correlated within (default: the innermost factor)")
    add("--one-variance", help="give all the visits of unstructured one variance", **_SWITCH)
    add("--covariance-by", metavar="COLUMN", help="give each of its levels its own unstructured covariance")
    add("--weights", metavar="COLUMN", help="precisions of the errors; or the trials behind a share")
    add("--variances", metavar="COLUMN", help="known variances of the errors, as in a meta-analysis")


def _add_inference(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("standard errors, tests and intervals").add_argument
    add("--inference", choices=INFERENCES, metavar="METHOD", help=f"{', '.join(INFERENCES)} (default: auto)")
    add("--cluster", metavar="COLUMN", help="the independent clusters (default: the outermost factor)")


def _add_search(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("search").add_argument
    add("--method", choices=METHODS, help="the algorithm (default: auto)")
    add("--starts", type=int, metavar="N", help="starting points; 5 or more add to the default search")
    add("--seed", type=int, metavar="N", help="the seed of the starting points (default: 0)")
    add("--max-iter", type=int, metavar="N", help="the most iterations from one start (default: 1000)")
    add("--tol", type=float, metavar="GAIN", help="the least gain in log-likelihood (default: 1e-8)")
    add("--progress", action=BooleanOptionalAction, help="a bar on stderr (default: for long work)")


def _add_reader(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading files (most need none of these)").add_argument
    add("--sheet", metavar="NAME", help="the sheet of DATA's workbook")
    add("--encoding", metavar="NAME", help="a text file's encoding, such as cp1250")
    add("--delimiter", metavar="CHAR", help="the character between cells, or the word tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: a point or a comma")
    add("--header-row", type=int, metavar="N", help="DATA's row of column names, counted from 1")
    add("--missing", **_SEVERAL, metavar="MARK", help="marks for missing values, in place of the usual ones")
    add("--labels", **_SEVERAL, metavar="COLUMN", help="columns to keep as text, whatever they hold")


def _add_comparisons(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("marginal means and differences").add_argument
    add("--means", **_SEVERAL, metavar="FACTOR", help="print the mean at each level, averaged over the rest")
    add("--slopes", nargs="+", metavar=("COLUMN", "FACTOR"), help="print the slope in COLUMN at each level")
    add("--within", **_SEVERAL, metavar="FACTOR", help="do so separately at each level of these")
    add("--at", **_SEVERAL, metavar="COLUMN=VALUE", help="values for a covariate: age=14, or age=8,14")
    add("--pairwise", **_SWITCH, help="also print the difference of every pair")
    add("--versus", metavar="LEVEL", help="also print each level's difference from this one")
    add("--adjust", choices=ADJUSTMENTS, help="for several tests (default: tukey, or dunnett with --versus)")
    add("--scale", choices=SCALES, help="of these tables: a link's, the response's or the population's")
    add("--mean-weights", choices=WEIGHTS, help="of the factors that are averaged over (default: equal)")
    add("--level", type=float, metavar="P", help="the confidence level of these tables (default: 0.95)")


def _add_output(parser: ArgumentParser, plots: tuple[str, ...], has_data: bool) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", **_SWITCH, help="print one JSON object in place of the summary")
    add("--exponentiate", **_SWITCH, help="also print the fixed effects as odds or rate ratios, with tests")
    if has_data:
        add("--save", metavar="FILE", help="write the fit, for mixedrobust show, or load() in Python")
        add("--predictions", metavar="FILE", help="write the rows of DATA and their predictions, as CSV")
        add("--newdata", metavar="FILE", help="predict the rows of this table instead")
        add("--newdata-sheet", metavar="NAME", help="the sheet of its workbook")
        add("--type", choices=_PREDICTIONS, help="what to predict (default: response)")
        add("--population", **_SWITCH, help="predict the population mean, without the groups' own effects")
        add("--allow-new-levels", **_SWITCH, help="give new groups in --newdata the population mean")
    kinds = f"{plots[0]} (the default), {', '.join(plots[1:])}"
    add(
        "--plot",
        action="append",
        metavar="[KIND=]FILE",
        help=f"write a png, svg or pdf of {kinds}; repeatable",
    )


def _sizes(text: str) -> int | tuple[int, ...]:
    sizes: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)
        if match is None or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= MOST_MASSES:
            raise ArgumentTypeError(
                f"give numbers from 1 to {MOST_MASSES}, as in 3, 2-6 or 2,4,8; not {text!r}"
            )
        sizes.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return sizes.pop() if len(sizes) == 1 else tuple(sizes)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def chosen(flags: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named flags that were given."""
    return {name: getattr(flags, name) for name in names if getattr(flags, name) is not None}


def refuse(flags: Namespace, names: Iterable[str], reason: str) -> None:
    for name in chosen(flags, names):
        raise UsageError(f"{flag(name)} {reason}.")


def family_from_flags(flags: Namespace) -> dict[str, Any]:
    law = flags.errors or "normal"
    errors = _build(flags, "errors", law, error_classes(), _ERRORS)
    options = {
        "random": _effects_from_flags(flags),
        "errors": errors._with(per="row") if law.startswith("row-") else errors,
        **chosen(flags, ("joint", "reml")),
    }
    masses = choose_family(**options, **_response_from_flags(flags)).masses
    if masses is not None and len(masses._sizes() or ()) == 1:
        refuse(flags, ["criterion"], "has nothing to choose. Give several numbers of masses, as in 2-6")
    return options


def _response_from_flags(flags: Namespace) -> dict[str, Any]:
    """The arguments `family` and `link` of `fit`."""
    options = chosen(flags, ("family", "link"))
    if chosen(flags, _RESPONSE):
        options["family"] = _build(flags, "family", flags.family, RESPONSES, _RESPONSE)
    return options


def _effects_from_flags(flags: Namespace) -> Any:
    """The argument `random` of `fit`. A flag such as --random-df goes to all the laws that take it."""
    if not isinstance(flags.random, dict):
        return _build(flags, "random", flags.random or "normal", RANDOM_LAWS, _RANDOM)
    laws, unused = {}, dict(_RANDOM)
    for factor, name in flags.random.items():
        own = {f.name for f in fields(RANDOM_LAWS[name])}
        taken = {key: argument for key, argument in _RANDOM.items() if argument in own}
        laws[factor] = _build(flags, "random", name, RANDOM_LAWS, taken)
        unused = {key: argument for key, argument in unused.items() if key not in taken}
    _build(flags, "random", None, RANDOM_LAWS, unused)  # refuses those that were given
    return laws


def shared_options(flags: Namespace) -> dict[str, Any]:
    """The options that `fit` and `select` both take."""
    for field in fields(CORRELATIONS[flags.correlation]) if flags.correlation else ():
        if field.default is MISSING and getattr(flags, field.name) is None:
            what = "the column of times" if field.name == "time" else "a number of lags"
            raise UsageError(f"--correlation {flags.correlation} needs --{field.name}, {what}.")
    correlation = _build(flags, "correlation", flags.correlation, CORRELATIONS, _CORRELATION)
    return {
        "correlation": correlation,
        **_response_from_flags(flags),
        **chosen(flags, ("dispersion", "zeros", "weights", "variances")),
        **chosen(flags, (*CONTROL_OPTIONS, *INFERENCE_OPTIONS, "progress")),
    }


def _build(
    flags: Namespace,
    option: str,
    choice: str | None,
    classes: Mapping[str, Any],
    arguments: Mapping[str, str],
) -> Any:
    """The chosen class, made with its flags' values; None without a choice. Others' flags are refused."""
    values = {}
    for name, value in chosen(flags, arguments).items():
        argument = arguments[name]
        takers = [key for key, kind in classes.items() if any(f.name == argument for f in fields(kind))]
        if choice not in takers:
            raise UsageError(f"{flag(name)} needs {flag(option)} {' or '.join(takers)}.")
        values[argument] = not value if name in ("uncentered", "one_variance") else value
    return None if choice is None else classes[choice](**values)
