"""A family is a choice of laws: one for each factor's effects, and one for the response."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from mixedrobust.arguments import check_flag, unknown_choice
from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.laws.blocks import mixing_terms
from mixedrobust.laws.continuous import Continuous
from mixedrobust.laws.distribution import Distribution
from mixedrobust.laws.law import Law
from mixedrobust.laws.masses import MassLaw
from mixedrobust.laws.mixing.constant import Normal, SkewNormal
from mixedrobust.laws.registry import ERROR_LAWS, RANDOM_LAWS, chosen_law, symmetric_twin
from mixedrobust.laws.response.choosing import error_names
from mixedrobust.laws.response.families import response_law
from mixedrobust.laws.response.known_variances import with_known_variances
from mixedrobust.laws.response.law import ResponseChoice, ResponseLaw
from mixedrobust.laws.response.registry import RESPONSES
from mixedrobust.laws.response.scale_mixture import ScaleMixtureErrors
from mixedrobust.laws.response.zeros import ExtraZeros
from mixedrobust.laws.terms import Term

RandomChoice = str | Law | Mapping[str, str | Law]

USUAL_EFFECTS = ("normal", "t", "skew-normal", "skew-t", "symmetric-masses", "masses")
# What `select` ranks unless it is told otherwise. A family stands after those that are nested in it.
DEFAULT_FAMILIES = (
    *("normal/normal", "normal/t", "t/normal", "t/t", "joint t"),
    *("skew-normal/normal", "skew-normal/t", "skew-t/normal", "skew-t/t", "joint skew-t"),
    *("symmetric-masses/normal", "symmetric-masses/t", "masses/normal", "masses/t"),
    *("joint slash", "joint skew-slash", "joint contaminated", "joint skew-contaminated"),
    *(f"{name}/row-t" for name in USUAL_EFFECTS),
    *("normal/row-skew-normal", "normal/row-skew-t", "normal/row-exgaussian"),
)
FAMILIES_FOR_KNOWN_VARIANCES = tuple(f"{name}/normal" for name in USUAL_EFFECTS)


@dataclass(frozen=True, eq=False)
class Parameters:
    """A family's parameters in the data's own units."""

    beta: Floats
    effects: tuple[Distribution, ...]
    dispersion: Floats  # the coefficients of its log, which is log σ for errors; none if the law has none
    log_dispersion: float  # that log's mean over the rows
    correlation: Floats  # the structure's raw parameters
    response: ResponseLaw  # with its values
    zeros: Floats = field(default_factory=lambda: np.empty(0))  # the coefficients of their logit


class ShapeTerm(NamedTuple):
    factor: int | None  # the number of the factor that it belongs to; None for the response's
    term: Term
    fixed: bool


@dataclass(frozen=True)
class Family:
    """`factors` names the owners of `effects`. It is None while one law stands for whatever factors come."""

    effects: tuple[Law, ...]
    response: ResponseLaw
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

    def for_response(self, categories: Sequence[object], extra_zeros: bool, known: bool = False) -> "Family":
        """With its response law made ready for a design, whose variances may be `known`."""
        law = self.response.ordinary.with_categories(categories)
        law = ExtraZeros.added_to(law) if extra_zeros else law
        law = with_known_variances(law) if known else law
        return self if law == self.response else replace(self, response=law)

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
        return f"joint {effects}" if self.joint else f"{effects}/{self.response.name}"

    @property
    def description(self) -> str:
        """In plain words."""
        errors = self.response.description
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
        return self.response.normal and self.normal_effects

    @property
    def normal_effects(self) -> bool:
        """Whether the responses' covariance says all about how the rows of a group go together."""
        return all(isinstance(law, Normal) for law in self.effects) and not self.response.weighs_groups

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
    def has_scales(self) -> bool:
        """Whether some law's scale may differ from its SD."""
        shaped_errors = self.response.additive and not self.response.normal
        return self.skewed or shaped_errors or any(law._mixing.varies for law in self.effects)

    @property
    def legends(self) -> list[str]:
        """What the reader of a summary must know about the laws' parameters."""
        return [*(law._mixing.legend for law in self.effects), self.response.legend]

    @property
    def n_shape_parameters(self) -> int:
        """The estimated parameters of the mixing laws, and those of the response beside its dispersion."""
        return sum(law._n_free for law in self.effects) + (0 if self.joint else self.response.n_free)

    def shape_terms(self, parameters: Parameters) -> Iterator[ShapeTerm]:
        """Those parameters as rows of a table, with any that are fixed."""
        for number, (law, fitted) in enumerate(zip(self.effects, parameters.effects, strict=True)):
            if isinstance(fitted, Continuous) and self.factors:
                # A factor may be called errors.
                name = {"errors": "effects|errors"}.get(self.factors[number], self.factors[number])
                terms = mixing_terms(fitted.mixing, "joint" if self.joint else name, True)
                for parameter, term in zip(fitted.mixing.parameters, terms, strict=True):
                    yield ShapeTerm(number, term, parameter.name in law._fixed)
        if not self.joint:
            yield from (ShapeTerm(None, term, fixed) for term, fixed in parameters.response.terms())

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
        """The family without heavy tails or skewness in its response."""
        return replace(self, response=self.response.plain(), joint=False)

    def nested(self) -> list["Family"]:
        """The families that lack one estimated feature: skewness first, then each kind of heavy tail.

        With several factors, all of them lose a feature together, or the families would be too many.
        """

        def lighter(law: Law) -> Law:
            if not (law._n_free and law._reaches_normal):
                return law
            return SkewNormal(law._centered) if law._skewed else Normal()

        families = [self._with_effects(lambda law: symmetric_twin(law) if law._skewed else law)]
        if (light := self._with_effects(lighter)) != self:
            families.append(light.with_normal_errors() if self.joint else light)
        if not self.joint:
            families += [replace(self, response=response) for response in self.response.nested()]
        return [family for family in families if family != self]


def choose_family(
    random: RandomChoice = "normal",
    errors: str | Law | ResponseChoice = "normal",
    joint: bool = False,
    reml: bool = False,
    family: object = None,
    link: str | None = None,
) -> Family:
    """Check a user's choice, and say what is possible if it is not."""
    if is_whole_name(family):
        return choose_family(**_with_whole_name(str(family), random, errors, joint), reml=reml, link=link)
    check_flag("joint", joint)
    check_flag("reml", reml)
    by_factor = isinstance(random, Mapping)
    given = list(random.values()) if isinstance(random, Mapping) else [random]
    factors = tuple(map(str, random)) if isinstance(random, Mapping) else None
    effects, response = tuple(map(_effects_law, given)), response_law(errors, family, link)
    chosen = Family(effects, response, bool(joint), bool(reml), factors)
    if reml and not chosen.normal:
        raise ModelError(f"REML is defined for normal models only, not {chosen.name}. Leave out reml=True.")
    if not joint:
        return chosen
    if not can_be_joint(chosen):
        pairs = ", ".join(f'"{name}"' for name, law in ERROR_LAWS.items() if law._mixing.varies)
        raise ModelError(
            "joint=True shares one mixing variable between a group's effects and errors, so errors must "
            f'be one of {pairs}, and random the same law or its skew form, as in random="skew-t", '
            f'errors="t"; got random="{"…" if by_factor else effects[0].name}" and '
            f'{"errors" if response.additive else "family"}="{response.name}".'
        )
    return _with_shared_values(chosen)


def is_whole_name(family: object) -> bool:
    """Whether it names the effects too, as "t/poisson" and "joint t" do."""
    return isinstance(family, str) and ("/" in family or family.startswith("joint "))


def _with_whole_name(name: str, random: RandomChoice, errors: object, joint: bool) -> dict[str, Any]:
    """The options that a whole name stands for. An object may add values to a law that it names."""
    options, given = family_options(name), {"random": random, "errors": errors, "joint": joint}
    for option, value in given.items():
        if value not in ("normal", False):
            if getattr(value, "_label", value) != options.get(option):
                raise ModelError(f'family="{name}" and {option}={value!r} disagree. Leave one of them out.')
            options[option] = value
    return options


def can_be_joint(family: Family) -> bool:
    response = family.response
    return response.weighs_groups and [law._mixing for law in family.effects] == [response.choice._mixing]


def family_options(name: str) -> dict[str, Any]:
    """The arguments of `fit` for a family's name."""
    known: dict[str, dict[str, Any]] = {}
    for random, errors in product(RANDOM_LAWS, error_names()):
        known[f"{random}/{errors}"] = {"random": random, "errors": errors, "joint": False}
    for random, law in RANDOM_LAWS.items():
        if law._mixing.varies:
            known[f"joint {random}"] = {"random": random, "errors": symmetric_twin(law()).name, "joint": True}
    if isinstance(name, str) and name not in known and "/" in name:
        effects, response = name.rsplit("/", 1)
        by_factor = dict(pair.rsplit(": ", 1) for pair in effects.split(", ") if ": " in pair)
        if set(by_factor.values() or [effects]) <= set(RANDOM_LAWS):
            laws = {"random": by_factor or effects, "joint": False}
            if response in error_names():
                return laws | {"errors": response}
            if response.partition("(")[0] in RESPONSES:
                return laws | {"family": response}
    if not isinstance(name, str) or name not in known:
        error = unknown_choice("family", name, DEFAULT_FAMILIES)
        raise ModelError(f'{error} Any other law of effects also goes with any of errors, as in "t/slash".')
    return known[name]


def _effects_law(given: object) -> Law:
    law = chosen_law(given, "random", RANDOM_LAWS, list(RANDOM_LAWS))
    if law._per_row:
        raise ModelError(f'per="row" is for errors, and random has {law!r}. Leave it out there.')
    for parameter in law._mixing.parameters:
        if law._fixed.get(parameter.name, float("inf")) < parameter.least_for_effects:
            raise ModelError(
                f"{parameter.name} must be {parameter.least_for_effects:g} or more for {law.name} effects; "
                f"got {law._fixed[parameter.name]:g}."
            )
    return law


def _with_shared_values(family: Family) -> Family:
    (effects,), errors = family.effects, family.response.choice
    for name in effects._fixed.keys() & errors._fixed.keys():
        if effects._fixed[name] != errors._fixed[name]:
            raise ModelError(
                f"A joint model has one {name}, but the effects fix it at {getattr(effects, name)} and the "
                f"errors at {getattr(errors, name)}. Give one value, or leave out joint=True."
            )
    values = {name: getattr(law, name) for law in (effects, errors) for name in law._fixed}
    return replace(
        family,
        effects=(_effects_law(effects._with(**values)),),
        response=ScaleMixtureErrors(errors._with(**values)),
    )
