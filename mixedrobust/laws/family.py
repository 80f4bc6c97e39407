"""A family is a choice of laws: one for each factor's effects, and one for the errors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mixedrobust.arguments import check_flag, unknown_choice
from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.laws.blocks import estimated_range, mixing_terms
from mixedrobust.laws.continuous import Continuous
from mixedrobust.laws.distribution import Distribution
from mixedrobust.laws.law import Law
from mixedrobust.laws.masses import MassLaw
from mixedrobust.laws.mixing.constant import Normal, SkewNormal
from mixedrobust.laws.mixing.interface import Mixing
from mixedrobust.laws.registry import ERROR_LAWS, RANDOM_LAWS, error_names, is_registered, symmetric_twin
from mixedrobust.laws.terms import Term

RandomChoice = str | Law | Mapping[str, str | Law]

_USUAL_EFFECTS = ("normal", "t", "skew-normal", "skew-t", "symmetric-masses", "masses")
# What `select` ranks unless it is told otherwise. A family stands after those that are nested in it.
DEFAULT_FAMILIES = (
    *("normal/normal", "normal/t", "t/normal", "t/t", "joint t"),
    *("skew-normal/normal", "skew-normal/t", "skew-t/normal", "skew-t/t", "joint skew-t"),
    *("symmetric-masses/normal", "symmetric-masses/t", "masses/normal", "masses/t"),
    *("joint slash", "joint skew-slash", "joint contaminated", "joint skew-contaminated"),
    *(f"{name}/row-t" for name in _USUAL_EFFECTS),
)


@dataclass(frozen=True, eq=False)
class Parameters:
    """A family's parameters in the data's own units."""

    beta: Floats
    effects: tuple[Distribution, ...]
    dispersion: Floats  # coefficients of log sigma
    log_sigma: float  # its mean over the rows
    correlation: Floats  # the structure's raw parameters
    error_mixing: Mixing


@dataclass(frozen=True)
class Family:
    """`factors` names the owners of `effects`. It is None while one law stands for whatever factors come."""

    effects: tuple[Law, ...]
    errors: Law
    joint: bool = False
    reml: bool = False
    factors: tuple[str, ...] | None = None

    def on(self, factors: Sequence[str]) -> "Family":
        """With a law for each of a design's factors. Those that were left out are normal."""
        if self.factors is None:
            if not factors and (self.joint or self.effects != (Normal(),)):
                raise ModelError(
                    "Joint models and non-normal laws of effects need random effects, and this formula has "
                    "none. Add a term such as (1|group), or choose only the law of the errors."
                )
            return replace(self, effects=self.effects * len(factors), factors=tuple(factors))
        laws = dict(zip(self.factors, self.effects, strict=True))
        for name in laws.keys() - set(factors):
            raise unknown_choice("A factor in random", name, factors)
        return replace(
            self, effects=tuple(laws.get(name, Normal()) for name in factors), factors=tuple(factors)
        )

    @property
    def random(self) -> Law | dict[str, Law]:
        """The argument of `fit` that chooses these laws of effects."""
        if len(set(self.effects)) > 1:
            return dict(zip(self.factors or (), self.effects, strict=True))
        return self.effects[0] if self.effects else Normal()

    @property
    def name(self) -> str:
        names = {law.name for law in self.effects} or {Normal.name}
        effects = names.pop() if len(names) == 1 else self._by_factor(lambda name, law: f"{name}: {law.name}")
        return f"joint {effects}" if self.joint else f"{effects}/{self.errors._label}"

    @property
    def description(self) -> str:
        """In plain words."""
        errors = f"{self.errors._description} errors" + " in single rows" * self.errors._per_row
        kinds = {law._description for law in self.effects}
        if len(kinds) > 1:
            return (
                self._by_factor(lambda name, law: f"{law._description} effects of {name}") + f" and {errors}"
            )
        shared = ", outlying together in the same groups" * self.joint
        return f"{kinds.pop()} random effects and {errors}{shared}" if kinds else errors

    def _by_factor(self, words: Callable[[str, Law], str]) -> str:
        return ", ".join(map(words, self.factors or (), self.effects))

    @property
    def normal(self) -> bool:
        return all(isinstance(law, Normal) for law in (*self.effects, self.errors))

    @property
    def normal_effects(self) -> bool:
        """Whether the responses' covariance says all about how the rows of a group go together."""
        return all(isinstance(law, Normal) for law in self.effects) and not self.mixes_groups

    @property
    def masses(self) -> MassLaw | None:
        """The law of the point masses, if it has any."""
        return next((law for law in self.effects if isinstance(law, MassLaw)), None)

    @property
    def discrete(self) -> bool:
        return self.masses is not None

    @property
    def skewed(self) -> bool:
        return any(law._skewed for law in self.effects)

    @property
    def centered(self) -> bool:
        """Whether the effects have mean zero."""
        return all(law._centered for law in self.effects)

    @property
    def mixes_groups(self) -> bool:
        """Whether all the errors of a group share a mixing variable."""
        return bool(self.errors._mixing.parameters) and not self.errors._per_row

    @property
    def mixes_rows(self) -> bool:
        """Whether each row's error has its own."""
        return self.errors._per_row

    @property
    def n_mixing_parameters(self) -> int:
        return sum(law._n_free for law in self.effects) + self.errors._n_free * (not self.joint)

    def tail_terms(self, parameters: Parameters) -> Iterator[tuple[int | None, Term, bool]]:
        """For each mixing parameter: its factor's number or None, its term, and whether it is fixed."""
        owners: list[tuple[int | None, Law, Mixing, str]] = []
        for number, (law, found) in enumerate(zip(self.effects, parameters.effects, strict=True)):
            if isinstance(found, Continuous) and self.factors:
                # A factor may be called errors.
                name = {"errors": "effects|errors"}.get(self.factors[number], self.factors[number])
                owners.append((number, law, found.mixing, "joint" if self.joint else name))
        if not self.joint:
            owners.append((None, self.errors, parameters.error_mixing, "errors"))
        for factor, law, mixing, name in owners:
            for parameter, term in zip(
                mixing.parameters, mixing_terms(mixing, name, factor is not None), strict=True
            ):
                yield factor, term, parameter.name in law._fixed

    def _with_effects(self, change: Callable[[Law], Law]) -> "Family":
        return replace(self, effects=tuple(map(change, self.effects)))

    def choosing_by(self, criterion: str) -> "Family":
        """The family with that criterion for its number of masses, if it has any."""
        return self._with_effects(lambda law: law._with(criterion=criterion))

    def with_centring(self) -> "Family":
        return self._with_effects(lambda law: law._with(centered=True))

    def with_normal_effects(self) -> "Family":
        return replace(self._with_effects(lambda law: Normal()), joint=False)

    def with_normal_errors(self) -> "Family":
        return replace(self, errors=Normal(), joint=False)

    def nested(self) -> list["Family"]:
        """The families that lack one estimated feature: skewness first, then each kind of heavy tail.

        With several factors, all of them lose a feature together, or the families would be too many.
        """

        def lighter(law: Law) -> Law:
            if not (law._n_free and law._reaches_normal):
                return law
            return SkewNormal(law._centered) if law._skewed else Normal()

        found = [self._with_effects(lambda law: symmetric_twin(law) if law._skewed else law)]
        if (light := self._with_effects(lighter)) != self:
            found.append(light.with_normal_errors() if self.joint else light)
        if self.errors._n_free and self.errors._reaches_normal and not self.joint:
            found.append(self.with_normal_errors())
        return [family for family in found if family != self]


def tail_boundaries(small: Law, large: Law, of_effects: bool) -> int | None:
    """How many of `large`'s mixing parameters `small` holds on a boundary; None if it is no special case."""
    if small._always_normal:
        return large._n_free * (not large._always_normal) if large._reaches_normal else None
    if small._mixing is not large._mixing or small._per_row != large._per_row:
        return None
    inner, outer = small._fixed, large._fixed
    for parameter in large._mixing.parameters:
        low, high = estimated_range(parameter, of_effects)
        if parameter.name in outer:
            if inner.get(parameter.name) != outer[parameter.name]:
                return None
        elif not low <= inner.get(parameter.name, low) <= high:
            return None
    return 0


def choose_family(
    random: RandomChoice = "normal", errors: str | Law = "normal", joint: bool = False, reml: bool = False
) -> Family:
    """Check a user's choice, and say what is possible if it is not."""
    check_flag("joint", joint)
    check_flag("reml", reml)
    by_factor = isinstance(random, Mapping)
    given = list(random.values()) if isinstance(random, Mapping) else [random]
    factors = tuple(map(str, random)) if isinstance(random, Mapping) else None
    family = Family(tuple(map(_effects_law, given)), _error_law(errors), bool(joint), bool(reml), factors)
    if reml and not family.normal:
        raise ModelError(f"REML is defined for normal models only, not {family.name}. Leave out reml=True.")
    if not joint:
        return family
    if not can_be_joint(family):
        pairs = ", ".join(f'"{name}"' for name, law in ERROR_LAWS.items() if law._mixing.parameters)
        raise ModelError(
            "joint=True shares one mixing variable between a group's effects and errors, so errors must "
            f'be one of {pairs}, and random the same law or its skew form, as in random="skew-t", '
            f'errors="t"; got random="{"…" if by_factor else family.effects[0].name}" and '
            f'errors="{family.errors._label}".'
        )
    return _with_shared_values(family)


def can_be_joint(family: Family) -> bool:
    return family.mixes_groups and [law._mixing for law in family.effects] == [family.errors._mixing]


def family_options(name: str) -> dict[str, Any]:
    """The arguments of `fit` for a family's name."""
    known: dict[str, dict[str, Any]] = {}
    for random, law in RANDOM_LAWS.items():
        for errors in error_names():
            known[f"{random}/{errors}"] = {"random": random, "errors": errors, "joint": False}
        if law._mixing.parameters:
            known[f"joint {random}"] = {"random": random, "errors": symmetric_twin(law()).name, "joint": True}
    if not isinstance(name, str) or name not in known:
        error = unknown_choice("family", name, DEFAULT_FAMILIES)
        raise ModelError(f'{error} Any other law of effects also goes with any of errors, as in "t/slash".')
    return known[name]


def _effects_law(given: object) -> Law:
    law = _law(given, "random", RANDOM_LAWS, list(RANDOM_LAWS))
    if law._per_row:
        raise ModelError(f'per="row" is for errors, and random has {law!r}. Leave it out there.')
    for parameter in law._mixing.parameters:
        if law._fixed.get(parameter.name, float("inf")) < parameter.least_for_effects:
            raise ModelError(
                f"{parameter.name} must be {parameter.least_for_effects:g} or more for {law.name} effects; "
                f"got {law._fixed[parameter.name]:g}."
            )
    return law


def _error_law(given: object) -> Law:
    if isinstance(given, str) and given.startswith("row-") and given in error_names():
        return ERROR_LAWS[given.removeprefix("row-")]()._with(per="row")
    return _law(given, "errors", ERROR_LAWS, error_names())


def _law(given: object, argument: str, laws: dict[str, type[Law]], names: list[str]) -> Law:
    if isinstance(given, str) and given in laws:
        return laws[given]()
    if isinstance(given, Law) and not is_registered(given):
        raise ModelError(
            f"{argument} is a {type(given).__name__}, which is not a registered law. The manual's page on "
            "extending shows how to add one."
        )
    if isinstance(given, Law) and given.name in laws:
        return replace(given, _distribution=None)
    if any(given is law for law in laws.values()):
        raise ModelError(f"{argument} needs a law object, not its class: add the brackets, as in Normal().")
    raise unknown_choice(argument, given, names)


def _with_shared_values(family: Family) -> Family:
    (effects,), errors = family.effects, family.errors
    for name in effects._fixed.keys() & errors._fixed.keys():
        if effects._fixed[name] != errors._fixed[name]:
            raise ModelError(
                f"A joint model has one {name}, but the effects fix it at {getattr(effects, name)} and the "
                f"errors at {getattr(errors, name)}. Give one value, or leave out joint=True."
            )
    values = {name: getattr(law, name) for law in (effects, errors) for name in law._fixed}
    return replace(family, effects=(_effects_law(effects._with(**values)),), errors=errors._with(**values))
