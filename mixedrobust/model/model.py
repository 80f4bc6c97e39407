"""A model that is ready to be fitted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.dispatch import ENGINES
from mixedrobust.engines.estimate import Controls, Estimate, Parameters
from mixedrobust.engines.likelihood import Likelihood
from mixedrobust.engines.sample import Grouping, Sample
from mixedrobust.engines.simulation import draw_response
from mixedrobust.engines.workspace import Workspace
from mixedrobust.errors import ModelError
from mixedrobust.families.correlation import Correlation
from mixedrobust.families.registry import Family
from mixedrobust.families.terms import Term, spread_terms
from mixedrobust.formula import Design, Spec
from mixedrobust.parallel import serial_blas

_WORTH_BLAS_THREADS = 2500


def sample_of(design: Design) -> Sample:
    """The design's arrays. A design without a response gets zeros."""
    y = np.zeros(len(design.X)) if design.y is None else design.y
    groupings = tuple(Grouping(f.codes, len(f.levels), f.Z, f.blocks) for f in design.factors)
    y = y if design.offset is None else y - design.offset
    return Sample(y, design.X, groupings, design.weights, design.D, design.time)


@dataclass(frozen=True, eq=False)
class Source:
    """The Dask frame that a model was built from, and the fingerprint of the rows that it used."""

    frame: Any
    fingerprint: int


@dataclass(frozen=True, eq=False)
class Model:
    """`design` gives the names and the rows as the user knows them; `sample` is what gets fitted.

    If the model is `partitioned`, its design has one row as an example, and its sample is compressed.
    """

    design: Design
    sample: Sample
    family: Family
    correlation: Correlation | None
    controls: Controls
    source: Source | None = None

    @property
    def partitioned(self) -> bool:
        """Whether it was built from a Dask frame."""
        return self.sample.counts is not None

    def require_rows(self, caller: str) -> None:
        """Refuse `caller`, which reads the rows of `design`, if they are not there."""
        if self.partitioned:
            raise ModelError(
                f"{caller} needs the rows in memory, and a fit to a Dask frame keeps only a summary of each "
                "group. Fit groups that fit in memory, as in update(data=part.compute())."
            )

    def require_source(self, caller: str) -> Source:
        if self.source is None:
            raise ModelError(
                f"{caller} needs the Dask frame of this fit, which saving and pickling do not keep. "
                "Pass the frame to predict(), or fit again with update(data=frame)."
            )
        return self.source

    @property
    def spec(self) -> Spec:
        return self.design.spec

    @cached_property
    def workspace(self) -> Workspace:
        with self.threads():
            return Workspace(self.sample, self.correlation)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("workspace", "source")}

    def threads(self) -> Any:
        """The context to compute in: only large crossed factors have products that BLAS should share."""
        effects = sorted(g.n_levels * g.Z.shape[1] for g in self.sample.groupings)
        return serial_blas(sum(effects[:-1]) < _WORTH_BLAS_THREADS)

    def estimate(self, start: Parameters | None = None) -> Estimate:
        """Search for the maximum; or climb from `start`, whose number of masses is then kept."""
        try:
            with self.threads():
                return ENGINES[self.family.engine].fit(self.workspace, self.family, self.controls, start)
        except np.linalg.LinAlgError:
            raise ModelError(
                "The model's equations are singular to working precision. Look for extreme values, for "
                "terms that nearly repeat each other, and for a response that the groups explain exactly."
            ) from None

    def likelihood(self, parameters: Parameters) -> Likelihood:
        return ENGINES[self.family.engine].likelihood(self.workspace, self.family, parameters)

    def with_sample(self, sample: Sample) -> "Model":
        """For a refit to other numbers with the same columns. Its `design` then only supplies names."""
        return replace(self, sample=sample)

    def with_response(self, y: Floats) -> "Model":
        return self.with_sample(replace(self.sample, y=y))

    def with_family(self, family: Family) -> "Model":
        """Another family on the same workspace, so that it can start from the fits already made."""
        other = replace(self, family=family)
        vars(other)["workspace"] = self.workspace
        return other

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> Floats:
        """A simulated response for `sample`, without the offset."""
        return draw_response(self.sample, parameters, self.family.joint, self.correlation, rng)

    def terms(self, parameters: Parameters) -> Iterator[Term]:
        """Every parameter that tables report, the fixed effects first."""
        family = self.family
        for name, value in zip(self.design.x_names, parameters.beta, strict=True):
            yield Term(name, float(value), "coefficient")
        pairs = list(zip(self.spec.groupings, parameters.effects, strict=True))
        for grouping, law in pairs:
            yield from spread_terms(law.cov, grouping.columns, grouping.blocks, grouping.name, ("sd", "cor"))
        # A column may be called sigma.
        taken = "sigma" in self.design.x_names
        yield Term("sigma(errors)" if taken else "sigma", float(np.exp(parameters.log_sigma)), "positive")
        for grouping, law in pairs:
            fitted = family.random._holding(law)
            yield from fitted._terms(grouping.columns, grouping.blocks, grouping.name)
            if family.random_df is None:
                # A factor may be called errors.
                owner = (
                    "joint"
                    if family.joint
                    else {"errors": "effects|errors"}.get(grouping.name, grouping.name)
                )
                yield Term(f"df({owner})", fitted._arguments()["df"], "df")
        if family.error_df is None and not family.joint:
            yield Term("df(errors)", parameters.error_df, "error df")
        if self.spec.dispersion is not None:
            for name, value in zip(self.design.d_names, parameters.dispersion, strict=True):
                yield Term(f"log_sigma({name})", float(value), "coefficient")
        if self.correlation is not None:
            yield from self.correlation._terms(parameters.correlation)
