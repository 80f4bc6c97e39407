"""The flags of `fit` and `select`. One that is not given is None, so that the library's default holds."""

import re
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from typing import Any

from mixedrobust.engines.estimate import METHODS
from mixedrobust.families.correlation import AR, ContinuousAR, Exchangeable
from mixedrobust.families.mass_laws import MOST_MASSES
from mixedrobust.families.registry import ERROR_LAWS, RANDOM_LAWS
from mixedrobust.results.plots import KINDS

CORRELATIONS = {"ar": AR, "continuous-ar": ContinuousAR, "exchangeable": Exchangeable}
#: The kinds of plot for each command, the default first.
PLOTS = {"fit": tuple(KINDS), "select": ("ranking", *KINDS)}

_CRITERIA = ("bic", "aic")
_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
_SEVERAL: dict[str, Any] = {"action": "extend", "nargs": "+"}


def add_model(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        metavar="DATA",
        help="a CSV, TSV, xlsx, Parquet, Stata, SAS, SPSS or rds file, or a bundled data set",
    )
    add("formula", metavar="FORMULA", help='in quotes, as lme4 writes it: "y ~ x + (1|group)"')


def add_family(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("family").add_argument
    laws = ", ".join(RANDOM_LAWS)
    add("--random", choices=RANDOM_LAWS, metavar="LAW", help=f"the effects' law: {laws} (default: normal)")
    add("--errors", choices=ERROR_LAWS, help="the errors' law (default: normal)")
    add("--joint", **_SWITCH, help="t or skew-t effects share their mixing variable and df with t errors")
    add("--reml", **_SWITCH, help="fit a normal model by REML, not maximum likelihood")
    add("--random-df", type=float, metavar="DF", help="fix the df of t or skew-t effects")
    add("--error-df", type=float, metavar="DF", help="fix the df of t errors")
    add("--uncentered", **_SWITCH, help="give skew effects location zero, not mean zero")
    add("--masses", type=_sizes, metavar="K", help="the number of masses, or candidates: 3, 2-6 or 2,4,8")
    add("--pairs", type=_sizes, metavar="K", help="the same for pairs of symmetric masses")
    add("--criterion", choices=_CRITERIA, help="what chooses among numbers of masses (default: bic)")


def add_ranking(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("ranking").add_argument
    add("--criterion", choices=_CRITERIA, help="what ranks the families (default: bic)")
    add("--families", **_SEVERAL, metavar="NAME", help='such as skew-t/normal or "joint t" (default: all)')
    add("--jobs", type=int, metavar="N", help="the number of processes; -1 uses every core (default: 1)")


def add_structure(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("error structure").add_argument
    add("--dispersion", metavar="FORMULA", help='a one-sided formula for log sigma, such as "~ Sex"')
    add("--correlation", choices=CORRELATIONS, help="the errors' correlation within a group")
    add("--order", type=int, metavar="N", help="the number of lags of ar (default: 1)")
    add("--time", metavar="COLUMN", help="the times for continuous-ar, or for ar (default: row order)")
    add("--weights", metavar="COLUMN", help="precision weights: the error variance is sigma^2 / weight")


def add_search(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("search").add_argument
    add("--method", choices=METHODS, help="the algorithm (default: auto)")
    add("--starts", type=int, metavar="N", help="the number of starting points (default: suits the family)")
    add("--seed", type=int, metavar="N", help="the seed of the starting points (default: 0)")
    add("--max-iter", type=int, metavar="N", help="the most iterations from one start (default: 1000)")
    add("--tol", type=float, metavar="GAIN", help="the least gain in log-likelihood (default: 1e-8)")
    add("--progress", action=BooleanOptionalAction, help="a bar on stderr (default: for long work)")


def add_reader(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading files (most need none of these)").add_argument
    add("--sheet", metavar="NAME", help="the sheet of DATA's workbook")
    add("--encoding", metavar="NAME", help="a text file's encoding, such as cp1250")
    add("--delimiter", metavar="CHAR", help="the character between cells, or the word tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: a point or a comma")
    add("--header-row", type=int, metavar="N", help="DATA's row of column names, counted from 1")
    add("--missing", **_SEVERAL, metavar="MARK", help="marks for missing values, in place of the usual ones")
    add("--labels", **_SEVERAL, metavar="COLUMN", help="columns to keep as text, whatever they hold")


def add_output(parser: ArgumentParser, plots: tuple[str, ...]) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", **_SWITCH, help="print one JSON object in place of the summary")
    add("--save", metavar="FILE", help="write the fit, for mixedrobust.load() in Python")
    add("--predictions", metavar="FILE", help="write the rows of DATA and their predictions, as CSV")
    add("--newdata", metavar="FILE", help="predict the rows of this table instead")
    add("--newdata-sheet", metavar="NAME", help="the sheet of its workbook")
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
