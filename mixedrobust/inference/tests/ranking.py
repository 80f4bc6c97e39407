"""Fit many families to one design."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from mixedrobust.arguments import one_or_more
from mixedrobust.errors import ConvergenceWarning, MixedRobustError, ModelError, warn
from mixedrobust.inference.fit import Fit, advice, warn_of_separation
from mixedrobust.inference.tests.nesting import check_commensurate
from mixedrobust.inference.uncertainty.choice import Inference
from mixedrobust.inference.uncertainty.methods import check_inference
from mixedrobust.laws.family import (
    DEFAULT_FAMILIES,
    USUAL_EFFECTS,
    Family,
    choose_family,
    family_options,
    is_whole_name,
)
from mixedrobust.laws.response.families import relative
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.model import Model, check_family
from mixedrobust.model.responses import check_options, check_response
from mixedrobust.parallel import run_tasks
from mixedrobust.search.estimate import Estimate

ModelOf = Callable[[Family, Sequence[Family]], Model]  # from a family and its rivals on that design


def candidates(
    names: Iterable[str] | None, family: object, link: str | None, criterion: str, model_of: ModelOf
) -> list[tuple[Model, Family]]:
    """The families to rank, each with a model that reads the response as it needs."""
    if is_whole_name(family):
        raise ModelError(f'select chooses the effects itself. To rank "{family}", list it in families.')
    wanted = None if names is None else one_or_more("families", names)
    if wanted is not None and family is None:
        pairs = _on_their_designs(_named_families(wanted, link), model_of)
    elif (base := choose_family(family=family, link=link)).response.additive:
        families = _named_families(wanted or DEFAULT_FAMILIES, link)
        _check_responses(families, [each.response for each in families if each.response.additive], family)
        pairs = _on_their_designs(families, model_of)
    else:
        model = model_of(base, ())
        pairs = [(model, each) for each in _with_response(model, wanted)]
    return [(model, each.choosing_by(criterion)) for model, each in pairs]


def _named_families(names: Sequence[str], link: str | None) -> list[Family]:
    """The usual ones come first, each after those nested in it."""
    families = [choose_family(**family_options(name), link=link) for name in names]
    order = dict.fromkeys([*(name for name in DEFAULT_FAMILIES if name in names), *names])
    return [families[names.index(name)] for name in order]


def _check_responses(families: list[Family], allowed: list[ResponseLaw], family: object) -> None:
    for each in families:
        if each.response not in allowed:
            raise ModelError(f'families has "{each.name}", but family is {family!r}. Leave family out.')


def _on_their_designs(families: list[Family], model_of: ModelOf) -> list[tuple[Model, Family]]:
    first = families[0]
    for other in families:
        check_commensurate(first, other)
        if first.response.support.discrete and other.response.reading is not first.response.reading:
            raise ModelError(
                f"{first.name} and {other.name} read the response in different ways, so select does not rank "
                "them together. Fit each, and use compare()."
            )
    models = {}
    for reading in dict.fromkeys(each.response.reading for each in families):
        rivals = [each for each in families if each.response.reading is reading]
        models[reading] = _first_model(rivals, model_of)
    return [(models[each.response.reading], each) for each in families]


def _first_model(rivals: list[Family], model_of: ModelOf) -> Model:
    """With normal effects, and the first of the rivals' plain responses that the data and options allow."""
    plain = (replace(choose_family(), response=each.response.plain()) for each in rivals)
    *others, last = dict.fromkeys(plain)
    for family in others:
        with suppress(MixedRobustError):
            return model_of(family, rivals)
    return model_of(last, rivals)


def _with_response(model: Model, names: Sequence[str] | None) -> list[Family]:
    """Laws of effects, each with the model's law of the response and with any relative that the data allow.

    `names` are those of laws of effects, or whole ones.
    """
    law = model.family.response.ordinary
    laws = [law]
    if (other := relative(law)) is not None:
        with suppress(MixedRobustError):
            _checked(model, replace(model.family, response=other))
            laws = sorted([law, other], key=lambda each: each.dispersion is not None)
    if names is None:
        names = USUAL_EFFECTS if model.spec.groupings else USUAL_EFFECTS[:1]
    families = []
    for name in names:
        if not is_whole_name(name):
            families += [replace(choose_family(name), response=each) for each in laws]
            continue
        (named,) = _named_families([name], None)
        spelt = name.rpartition("/")[2]
        twin = next((each for each in laws if spelt in (each.name, each.choice.name)), named.response)
        families.append(replace(named, response=twin))
    _check_responses(families, laws, law.name)
    return list(dict.fromkeys(families))


def _checked(model: Model, family: Family) -> Model:
    """The model with that family, unless the options or the data refuse it."""
    spec, other = model.spec, model.with_family(family)
    if family.response.ordinary.choice != model.family.response.choice:
        check_options(family.response, spec.dispersion, spec.weights, spec.zeros)
        check_response(other)
    check_family(other)
    return other


def fit_families(
    pairs: list[tuple[Model, Family]], inference: Inference, n_jobs: int | None, progress: bool | None
) -> dict[str, Fit | str]:
    """Each family's fit, or the reason why it has none.

    Families share their searches, so those of one kind go to one worker. Workers change no result.
    """
    models = {family: model for model, family in pairs}
    first = pairs[0][0]
    warn_of_separation(first)
    n_jobs = n_jobs if first.holds("groups") else 1  # else each fit keeps all the workers busy
    tasks, attempt = sorted(models, key=_kind, reverse=True), partial(_attempt, models, inference)
    outcomes = run_tasks(attempt, tasks, n_jobs=n_jobs, progress=progress, label="Families", kind=_kind)
    ends = [(family, outcomes[tasks.index(family)]) for family in models]
    if stopped := [f.name for f, outcome in ends if isinstance(outcome, Estimate) and not outcome.converged]:
        warn(
            f"These families did not converge, so they may rank too low: {', '.join(stopped)}. "
            "Raise max_iter or starts.",
            ConvergenceWarning,
        )
    return {
        family.name: outcome
        if isinstance(outcome, str)
        else Fit(models[family].with_family(family), outcome, inference)
        for family, outcome in ends
    }


def _kind(family: Family) -> tuple[bool, bool]:
    """Families of one kind start from each other. The kinds that sort last take longest."""
    return family.discrete, family.response.by_rows


def _attempt(models: dict[Family, Model], inference: Inference, family: Family) -> Estimate | str:
    try:
        model = _checked(models[family], family)
        check_inference(model, inference)
        estimate = model.estimate()
    except MixedRobustError as error:
        return str(error)
    return advice(Fit(model, estimate)) if estimate.collapsed else estimate
