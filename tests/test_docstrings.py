"""Every public name says what it takes and gives, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import mixedrobust as mr

# Users get these from other calls, and never construct them.
RETURNED = {
    "Bootstrap",
    "Holdout",
    "HypothesisTest",
    "LoglikCheck",
    "MixtureResult",
    "Result",
    "Selection",
    "Summary",
}


def public_names():
    found = {getattr(mr.datasets, name): f"datasets.{name}" for name in mr.datasets.__all__}
    for name in mr.__all__:
        if callable(thing := getattr(mr, name)):
            found[thing] = name
        if inspect.isclass(thing):
            for method, function in inspect.getmembers(thing, inspect.isfunction):
                if not method.startswith("_"):
                    found.setdefault(function, f"{name}.{method}")
    return [pytest.param(name, thing, id=name) for thing, name in found.items()]


@pytest.mark.parametrize(("name", "thing"), public_names())
def test_parameters_and_result_are_described(name, thing):
    if name in RETURNED or (inspect.isclass(thing) and issubclass(thing, Exception)):
        assert thing.__doc__
        return
    text, signature = inspect.getdoc(thing), inspect.signature(thing)
    taken = {name for name in signature.parameters if name != "self" and not name.startswith("_")}
    assert taken <= set(re.findall(r"^    \**(\w+): ", text, re.M))
    assert signature.return_annotation in (None, "None") or "\nReturns:\n" in text


@pytest.mark.parametrize(("name", "thing"), public_names())
def test_example_prints_what_it_shows(name, thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed
