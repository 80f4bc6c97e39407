"""What a user is told about a fit, and how much it matters."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple


class Urgency(IntEnum):
    ACTION = 0  # do something before using the fit
    CAUTION = 1  # bear it in mind when reading the numbers
    ROUTINE = 2  # an ordinary outcome, or the key to a table; one short sentence


class Note(NamedTuple):
    text: str
    urgency: Urgency = Urgency.CAUTION


def by_urgency(notes: Iterable[Note]) -> list[Note]:
    """The distinct notes, the most urgent first."""
    return sorted(dict.fromkeys(notes), key=lambda note: note.urgency)


def paragraphs(notes: Iterable[Note]) -> list[str]:
    """A paragraph for each note, the most urgent first, except that the routine ones share the last."""
    ordered = by_urgency(notes)
    routine = [note.text for note in ordered if note.urgency is Urgency.ROUTINE]
    others = [note.text for note in ordered if note.urgency is not Urgency.ROUTINE]
    return [*others, " ".join(routine)] if routine else others
