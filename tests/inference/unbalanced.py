"""R's answers on an unbalanced design, and our fits to the same rows."""

import json
import warnings
from functools import cache
from pathlib import Path

import pandas as pd

import mixedrobust as mr

REFERENCES = json.loads(Path(__file__).with_name("testing_references.json").read_text())
DATA = pd.DataFrame(REFERENCES["data"])


@cache
def fit_terms(terms, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.DataWarning)  # some designs have aliased columns on purpose
        return mr.fit(f"y ~ {terms} + (1|g)", DATA, **(options or {"reml": True}))
