"""The `mixedrobust` command. Its flags, exit statuses and JSON keys are public; these modules are not."""

from collections.abc import Sequence

from mixedrobust.cli.commands import run
from mixedrobust.cli.console import exit_status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    return exit_status(lambda: run(arguments))
