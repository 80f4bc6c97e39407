"""The command's grammar and its help."""

import argparse
import difflib
from collections.abc import Sequence
from typing import Any, NoReturn

from mixedrobust import __version__
from mixedrobust.cli import flags
from mixedrobust.cli.console import UsageError

_OVERVIEW = """examples:
  mixedrobust datasets
  mixedrobust fit orthodont "distance ~ age + (1|Subject)" --random skew-t --errors t
  mixedrobust select orthodont "distance ~ age + (1|Subject)"

Each command has its own --help."""

_FIT = """examples:
  mixedrobust fit sleepstudy "Reaction ~ Days + (Days|Subject)" --reml
  mixedrobust fit orthodont "distance ~ age + (1|Subject)" --errors t --error-df 4 --json
  mixedrobust fit oxboys "height ~ age + (1|Subject)" --random masses --masses 2-4
  mixedrobust fit milk "protein ~ Time + (1|Cow)" --correlation ar --time Time
  mixedrobust fit oats "yield ~ nitro + (1|Block)" --save oats.fit --predictions oats.csv"""

_SELECT = """examples:
  mixedrobust select orthodont "distance ~ age + (1|Subject)" --criterion aic
  mixedrobust select oats "yield ~ nitro + (1|Block)" --families normal/normal t/t "joint t"

The files, and the estimates in the JSON, are those of the best family."""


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
        prog="mixedrobust", description="Linear mixed models that do not assume normality.", epilog=_OVERVIEW
    )
    parser.add_argument("--version", action="version", version=f"mixedrobust {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, purpose, examples, add_own in (
        ("fit", "fit one model and print its summary", _FIT, flags.add_family),
        ("select", "fit every family and rank them", _SELECT, flags.add_ranking),
    ):
        command = commands.add_parser(
            name,
            prog=f"mixedrobust {name}",
            usage="%(prog)s DATA FORMULA [options]",
            help=purpose,
            description=f"{purpose.capitalize()}.",
            epilog=examples,
        )
        for add in (flags.add_model, add_own, flags.add_structure, flags.add_search, flags.add_reader):
            add(command)
        flags.add_output(command, flags.PLOTS[name])
    purpose = "list the bundled data sets, or describe one"
    datasets = commands.add_parser("datasets", help=purpose, description=f"{purpose.capitalize()}.")
    datasets.add_argument("name", nargs="?", metavar="NAME", help="the data set to describe")

    given, extra = parser.parse_known_args(arguments)
    if extra:
        commands.choices.get(given.command, parser).refuse(extra)
    if given.command is None:
        parser.error(f"Give a command: {', '.join(commands.choices)}")
    return given
