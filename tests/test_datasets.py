"""The bundled data against the sizes in R's help pages."""

from pathlib import Path

import pytest

from mixedrobust import datasets
from mixedrobust.errors import DataError

SHAPES = {
    "bcg": (13, 9 + 2),
    "cake": (270, 5),
    "cbpp": (56, 4),
    "chickweight": (578, 4),
    "dyestuff": (30, 2),
    "dyestuff2": (30, 2),
    "epil": (236, 9),
    "fev": (800, 8),
    "konstantopoulos": (56, 6),
    "machines": (54, 3),
    "milk": (1337, 4),
    "oats": (72, 4),
    "orthodont": (108, 4),
    "orthodont_girls": (11 * 4, 4),
    "ovary": (308, 3),
    "oxboys": (234, 4),
    "pastes": (60, 4),
    "penicillin": (144, 3),
    "pixel": (102, 4),
    "ratpup": (322, 5),
    "reaction_times": (197 * 6, 3),
    "sleepstudy": (180, 3),
    "toenail": (1908, 5),
    "wine": (72, 6),
}


def test_every_file_is_in_the_catalogue():
    files = (Path(__file__).parents[1] / "datasets").glob("*.csv")
    assert datasets.names() == sorted(file.stem for file in files) == sorted([*SHAPES, "claws_simulated"])


@pytest.mark.parametrize("name", SHAPES)
def test_sizes_are_those_of_the_source(name):
    assert datasets.load(name).shape == SHAPES[name]


@pytest.mark.parametrize("name", datasets.names())
def test_description_covers_every_column_and_gives_credit(name):
    text = datasets.describe(name)
    described = [line.split()[0] for line in text.splitlines() if line.startswith("  ")]
    assert described == list(datasets.load(name).columns)
    assert all(f"\n{label}: " in text for label in ("Study", "Source", "Licence"))


def test_claws_are_marked_as_simulated():
    assert datasets.describe("claws_simulated").startswith("Simulated")


def test_the_trial_is_marked_as_artificial():
    assert datasets.describe("fev").startswith("An artificial")


def test_each_load_is_a_fresh_copy():
    first = datasets.load("sleepstudy")
    first["Subject"] = 0
    assert datasets.load("sleepstudy")["Subject"].iloc[0] == 308


@pytest.mark.parametrize("function", [datasets.load, datasets.describe])
@pytest.mark.parametrize(("wrong", "right"), [("Orthodont", "orthodont"), ("sleep_study", "sleepstudy")])
def test_unknown_name_suggests_the_right_one(function, wrong, right):
    with pytest.raises(DataError, match=f"Did you mean '{right}'"):
        function(wrong)
