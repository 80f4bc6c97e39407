"""Fits that many tests share. Each is made once, and results never change."""

from functools import cache

import mixedrobust as mr

SLEEP = "Reaction ~ Days + (Days|Subject)"


@cache
def fitted(formula=SLEEP, data="sleepstudy", **options):
    return mr.fit(formula, mr.datasets.load(data), **options)
