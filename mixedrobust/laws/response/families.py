"""The response law that a user's `errors`, `family` and `link` stand for."""

import re
from dataclasses import replace

from mixedrobust.arguments import unknown_choice
from mixedrobust.errors import ModelError
from mixedrobust.laws.registry import RANDOM_LAWS
from mixedrobust.laws.response.choosing import chosen_errors
from mixedrobust.laws.response.law import ResponseChoice, ResponseLaw
from mixedrobust.laws.response.registry import RESPONSES
from mixedrobust.laws.response.zeros import ExtraZeros

CONTINUOUS = ("gaussian", "normal")  # the family whose law `errors` chooses

_WITH_LINK = re.compile(r"(.*?)\((\w+)\)")
_STATSMODELS_LINKS = {"inversepower": "inverse"}
_NEAREST = {
    "quasipoisson": 'family="negative-binomial"',
    "nbinom1": 'family="negative-binomial"',
    "quasibinomial": 'family="beta-binomial"',
    "lognormal": 'log(y) as the response, or family="gamma"',
    **dict.fromkeys(("zip", "zeroinflatedpoisson"), 'family="poisson" with zeros="~ 1"'),
    **dict.fromkeys(("zinb", "zeroinflatednegativebinomial"), 'family="negative-binomial" with zeros="~ 1"'),
}


def response_law(errors: object, family: object, link: object) -> ResponseLaw:
    law: ResponseLaw = chosen_errors(errors)
    choice, own_link = _choice_and_link(family)
    if choice is not None:
        if not law.normal:
            raise ModelError(
                f'errors="{law.name}" is for continuous responses, and family="{choice.name}" has a law '
                "of its own. Leave one of them out."
            )
        law = choice._law(choice)
    if None not in (link, own_link) and link != own_link:
        raise ModelError(f'The family has the link "{own_link}", and link is {link!r}. Give only one link.')
    link, links = own_link if link is None else link, {each.name: each for each in law.links}
    if link is not None and not (isinstance(link, str) and link in links):
        raise unknown_choice(f"The link for {law.description}", link, list(links))
    return replace(law, link=law.links[0] if link is None else links[link])


def relative(law: ResponseLaw) -> ResponseLaw | None:
    """The law with more spread of which this one is the limit, or its own limit; None if it has neither."""
    ordinary = law.ordinary
    wider = (choice for choice in RESPONSES.values() if choice._law.limit is type(law.choice))
    if (kind := ordinary.limit or next(wider, None)) is None:
        return None
    other = kind._law(kind(), law.link)
    return other if ordinary is law else ExtraZeros.added_to(other)


def _choice_and_link(given: object) -> tuple[ResponseChoice | None, str | None]:
    """The choice is None for additive errors, and the link is None unless the family brings one."""
    if isinstance(given, ResponseChoice) and type(given) is RESPONSES.get(getattr(given, "name", "")):
        return given, None
    if isinstance(given, ResponseChoice) and given._law.additive:
        raise ModelError(f"{given!r} is a law of errors. Give it as errors, and leave out family.")
    if isinstance(given, type) and (given in RESPONSES.values() or _is_from_statsmodels(given)):
        raise ModelError(
            f"family needs an object, not its class: add the brackets, as in {given.__name__}()."
        )
    if _is_from_statsmodels(type(given)) and hasattr(given, "link"):
        return _from_statsmodels(given)
    if isinstance(given, str) and given not in RESPONSES and (parts := _WITH_LINK.fullmatch(given)):
        return _named(parts[1]), parts[2]
    return None if given is None else _named(given), None


def _is_from_statsmodels(kind: type) -> bool:
    return kind.__module__.startswith("statsmodels.")


def _from_statsmodels(family: object) -> tuple[ResponseChoice | None, str]:
    """Its negative binomial has a fixed α, which is 1 / size."""
    choice, link = _named(type(family).__name__), type(vars(family)["_link"]).__name__.lower()
    if choice is not None and (alpha := getattr(family, "alpha", None)):
        choice = choice._with(size=1 / alpha)
    return choice, _STATSMODELS_LINKS.get(link, link)


def _named(given: object) -> ResponseChoice | None:
    if isinstance(given, str):
        if given in RESPONSES:
            return RESPONSES[given]()
        if (letters := _letters(given)) in CONTINUOUS:
            return None
        for choice in RESPONSES.values():
            if letters in (_letters(choice.name), *choice._aliases):
                return choice()
        if given in RANDOM_LAWS:
            raise ModelError(
                f'family="{given}" could mean the effects or the errors. Give it as random or as errors.'
            )
        if letters in _NEAREST:
            raise ModelError(f'There is no family "{given}". Use {_NEAREST[letters]}.')
    raise unknown_choice("family", given, [*CONTINUOUS, *RESPONSES])


def _letters(name: str) -> str:
    return re.sub(r"[-_. ]", "", name.lower())
