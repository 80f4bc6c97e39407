"""Run the simulation studies and print their tables as Markdown.

python benchmarks/simulations.py [--quick] [--jobs N] [study ...]
"""

import argparse
import importlib
from pathlib import Path

from tables import markdown

STUDIES = sorted(path.stem for path in Path(__file__).with_name("studies").glob("*.py"))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="a few samples, to see that the studies run")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes; every core by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown study {unknown.pop()}")
    for name in arguments.studies or STUDIES:
        study = importlib.import_module(f"studies.{name}")
        for title, table in study.run(arguments.quick, arguments.jobs).items():
            print(f"### {title}\n\n{markdown(table)}\n", flush=True)


if __name__ == "__main__":
    main()
