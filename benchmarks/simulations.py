"""Run the simulation studies and print their tables as Markdown.

python benchmarks/simulations.py [--quick] [--jobs N] [study ...]
"""

import argparse
import importlib
from pathlib import Path

from tables import markdown

STUDIES = sorted(path.stem for path in Path(__file__).with_name("studies").glob("*.py"))


def parser_with_jobs(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes; every core by default")
    return parser


def print_tables(tables):
    for title, table in tables.items():
        print(f"### {title}\n\n{markdown(table)}\n", flush=True)


def run_scaled(run, description, seed):
    """The command line of a single study whose number of samples and seed can be chosen."""
    parser = parser_with_jobs(description)
    parser.add_argument("--scale", type=float, default=1.0, help="a multiple of the usual numbers of samples")
    parser.add_argument("--seed", type=int, default=seed)
    given = parser.parse_args()
    print_tables(run(False, given.jobs, given.scale, given.seed))


def main():
    parser = parser_with_jobs(__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="a few samples, to see that the studies run")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown study {unknown.pop()}")
    for name in arguments.studies or STUDIES:
        study = importlib.import_module(f"studies.{name}")
        print_tables(study.run(arguments.quick, arguments.jobs))


if __name__ == "__main__":
    main()
