"""Which laws go together, and which engine fits them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixedrobust.errors import ModelError
from mixedrobust.families.arguments import check_choice, check_flag, unknown_choice
from mixedrobust.families.laws import Law, Normal, SkewLaw, SkewNormal, SkewT, StudentT
from mixedrobust.families.mass_laws import MassLaw, PointMasses, SymmetricMasses

RANDOM_LAWS: dict[str, type[Law]] = {
    law.name: law for law in (Normal, StudentT, SkewNormal, SkewT, SymmetricMasses, PointMasses)
}
ERROR_LAWS: dict[str, type[Law]] = {law.name: law for law in (Normal, StudentT)}

# (random law, error law, joint) → engine. A family stands below those nested in it.
ENGINES: dict[tuple[str, str, bool], str] = {
    ("normal", "normal", False): "normal",
    ("normal", "t", False): "continuous",
    ("t", "normal", False): "continuous",
    ("t", "t", False): "continuous",
    ("t", "t", True): "continuous",
    ("skew-normal", "normal", False): "continuous",
    ("skew-normal", "t", False): "continuous",
    ("skew-t", "normal", False): "continuous",
    ("skew-t", "t", False): "continuous",
    ("skew-t", "t", True): "continuous",
    ("symmetric-masses", "normal", False): "masses",
    ("symmetric-masses", "t", False): "masses",
    ("masses", "normal", False): "masses",
    ("masses", "t", False): "masses",
}

# The skew-t mean blows up towards 1 df, and families nested in each other need one bound.
LEAST_RANDOM_DF = 2.0
LEAST_ERROR_DF = 1.0


def _spelling(random: str, errors: str, joint: bool) -> str:
    return f"joint {random}" if joint else f"{random}/{errors}"


FAMILY_KEYS = {_spelling(*key): key for key in ENGINES}


@dataclass(frozen=True)
class Family:
    """A possible choice of laws, and all that other layers need to know about it.

    A df is None when it is estimated, and `inf` when the law has no heavy tail.
    """

    random: Law
    errors: Law
    joint: bool = False
    reml: bool = False

    @property
    def name(self) -> str:
        return _spelling(self.random.name, self.errors.name, self.joint)

    @property
    def engine(self) -> str:
        return ENGINES[self.random.name, self.errors.name, self.joint]

    @property
    def normal(self) -> bool:
        return self.engine == "normal"

    @property
    def discrete(self) -> bool:
        return isinstance(self.random, MassLaw)

    @property
    def skewed(self) -> bool:
        return isinstance(self.random, SkewLaw)

    @property
    def mirrored(self) -> bool:
        return isinstance(self.random, SymmetricMasses)

    @property
    def centered(self) -> bool:
        return bool(self.random._arguments().get("centered", True))

    @property
    def random_df(self) -> float | None:
        return self.random._arguments().get("df", np.inf)

    @property
    def error_df(self) -> float | None:
        return self.errors._arguments().get("df", np.inf)

    @property
    def sizes(self) -> tuple[int, ...] | None:
        """The candidate numbers of masses or pairs; None to search upwards."""
        return self.random._sizes() if isinstance(self.random, MassLaw) else None

    @property
    def criterion(self) -> str:
        return str(self.random._arguments().get("criterion", "bic"))

    @property
    def allows_blocks(self) -> bool:
        """Whether some effects may be held uncorrelated."""
        return not (self.skewed or self.discrete)

    def choosing_by(self, criterion: str) -> "Family":
        """The family with that criterion for its number of masses, if it has any."""
        return replace(self, random=self.random._with(criterion=criterion))

    def with_centring(self) -> "Family":
        return replace(self, random=self.random._with(centered=True))

    def without_skew(self) -> "Family":
        return replace(self, random=Normal() if self.random_df == np.inf else StudentT(self.random_df))

    def with_light_effects(self) -> "Family":
        """The limit as the effects' df grows, which takes the errors along in a joint family."""
        light = SkewNormal(self.centered) if self.skewed else Normal()
        return Family(light, Normal() if self.joint else self.errors)

    def with_normal_errors(self) -> "Family":
        return replace(self, errors=Normal())

    def nested(self) -> list["Family"]:
        """The families that lack exactly one of this one's estimated features."""
        found = [self.without_skew()] if self.skewed else []
        if self.random_df is None:
            found.append(self.with_light_effects())
        if self.error_df is None and not self.joint:
            found.append(self.with_normal_errors())
        return found


def choose_family(
    random: str | Law = "normal", errors: str | Law = "normal", joint: bool = False, reml: bool = False
) -> Family:
    """Check a user's choice, and say what is possible if it is not."""
    check_flag("joint", joint)
    check_flag("reml", reml)
    family = Family(_law(random, "random", RANDOM_LAWS), _law(errors, "errors", ERROR_LAWS), bool(joint))
    if (family.random.name, family.errors.name, family.joint) not in ENGINES:
        raise ModelError(
            'joint=True shares one df between effects and errors, so it needs random="t" or '
            f'random="skew-t" with errors="t"; got random="{family.random.name}" and '
            f'errors="{family.errors.name}".'
        )
    if reml and not family.normal:
        raise ModelError(f"REML is defined for normal models only, not {family.name}. Leave out reml=True.")
    return _with_shared_df(family) if joint else replace(family, reml=bool(reml))


def family_options(name: str) -> dict[str, Any]:
    """The arguments of `fit` for a family's name."""
    check_choice("family", name, FAMILY_KEYS)
    return dict(zip(("random", "errors", "joint"), FAMILY_KEYS[name], strict=True))


def _law(given: object, argument: str, laws: dict[str, type[Law]]) -> Law:
    if isinstance(given, str) and given in laws:
        return laws[given]()
    if isinstance(given, Law) and given.name in laws:
        return replace(given, _distribution=None)
    if any(given is law for law in laws.values()):
        raise ModelError(f"{argument} needs a law object, not its class: add the brackets, as in Normal().")
    raise unknown_choice(argument, given, laws)


def _with_shared_df(family: Family) -> Family:
    fixed = {family.random_df, family.error_df} - {None}
    if len(fixed) > 1:
        raise ModelError(
            f"A joint model has one df, but the effects fix it at {family.random_df} and the errors at "
            f"{family.error_df}. Give one value, or leave out joint=True."
        )
    df = fixed.pop() if fixed else None
    return replace(family, random=family.random._with(df=df), errors=family.errors._with(df=df))
