"""Cut formula text into names, quoted text and operators."""

import re
from collections.abc import Sequence

from mixedrobust.errors import FormulaError
from mixedrobust.formula.limits import MAX_LENGTH, MAX_NESTING

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?"
_TOKEN = re.compile(
    rf"""`[^`]+`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|{_NUMBER}(?![\w.])"""
    r"|(?:[\w.]|[^\x00-\x7f\s])+|%in%|%/%|%%|\|\||&&|\*\*|[!=<>]=|\s+|.",
    re.DOTALL,
)
CLOSERS = {"(": ")", "[": "]", "{": "}"}


def tokenize(text: str) -> list[str]:
    """The tokens of `text`, white space included, with quotes and brackets known to be balanced."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    tokens = _TOKEN.findall(text)
    opened: list[str] = []
    for token in tokens:
        if token in ("`", "'", '"'):
            raise FormulaError(f"A quote {token} is not closed in {text!r}. Add its partner.")
        if token in CLOSERS:
            opened.append(token)
            if len(opened) > MAX_NESTING:
                raise FormulaError(f"The formula nests parentheses deeper than the limit of {MAX_NESTING}.")
        elif token in CLOSERS.values() and (not opened or CLOSERS[opened.pop()] != token):
            raise FormulaError(f"Unbalanced parentheses in {text!r}: a '{token}' closes nothing. Remove it.")
    if opened:
        raise FormulaError(
            f"Unbalanced parentheses in {text!r}: a '{opened[-1]}' is never closed. "
            f"Add '{CLOSERS[opened[-1]]}'."
        )
    return tokens


def is_number(token: str) -> bool:
    return re.fullmatch(_NUMBER, token) is not None


def is_name(token: str) -> bool:
    """Whether the token is a name: plain, dotted or in backticks."""
    first = token[0]
    starts_name = first.isalnum() or first in "`._" or not (first.isascii() or first.isspace())
    return starts_name and not is_number(token)


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    plain = _TOKEN.findall(name) == [name] and is_name(name) and name != "."
    return name if plain else f"`{name}`"


def closing(tokens: Sequence[object], start: int) -> int:
    """The position of the bracket that closes the one at `start`."""
    depth = 0
    for position in range(start, len(tokens)):
        depth += (tokens[position] in CLOSERS) - (tokens[position] in CLOSERS.values())
        if depth == 0:
            break
    return position


def outer_positions(tokens: Sequence[object], wanted: tuple[str, ...]) -> list[int]:
    """Where the wanted operators stand outside all brackets."""
    depth, positions = 0, []
    for position, token in enumerate(tokens):
        depth += (token in CLOSERS) - (token in CLOSERS.values())
        if depth == 0 and token in wanted:
            positions.append(position)
    return positions
