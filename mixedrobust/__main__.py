"""`python -m mixedrobust` is the command."""

import sys

from mixedrobust.cli import main

if __name__ == "__main__":
    sys.exit(main())
