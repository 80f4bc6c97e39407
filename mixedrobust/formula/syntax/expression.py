"""Formula text cut into tokens, and one variable, such as `log(Petal.Length)`, read into a syntax tree.

Python's parser does the work, after R's spellings are translated and every name is replaced by a
stand-in, so that dotted, backticked and reserved names are all ordinary. The tree is never compiled.
"""

import ast
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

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


# Python's `and`, `or` and `not` bind as R's `&`, `|` and `!` do: more loosely than comparisons.
_FROM_R = {
    "^": "**",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
    "%%": "%",
    "%/%": "//",
    "%in%": " in ",
}
_GRAMMAR = (
    *(ast.Name, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple, ast.Dict, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Attribute, ast.Subscript),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)


@dataclass(frozen=True)
class Expression:
    """`name` labels columns, as formulaic would spell it; `source` is what a formula must say."""

    name: str
    is_column: bool
    source: str = field(compare=False)
    tree: ast.expr = field(compare=False, repr=False)

    def references(self) -> list[tuple[str, bool]]:
        """Each name in the expression from left to right, and whether it is called."""
        nodes = list(ast.walk(self.tree))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        names = sorted((node for node in nodes if isinstance(node, ast.Name)), key=lambda n: n.col_offset)
        return [(node.id, node in called) for node in names]

    def call_numbers(self) -> dict[ast.AST, str]:
        """Calls are numbered in the order in which they close; what they learn is kept by number."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        calls.sort(key=lambda call: call.end_col_offset or 0)
        return {call: str(number) for number, call in enumerate(calls)}

    def __reduce__(self) -> tuple[Any, ...]:
        return read_expression, (self.source,)


def column_expression(name: str) -> Expression:
    return Expression(name, True, quoted(name), ast.Name(name, ast.Load(), lineno=1, col_offset=0))


@lru_cache(maxsize=1024)
def read_expression(source: str) -> Expression:
    tokens = tokenize(source.strip())
    if len(tokens) == 1 and is_name(tokens[0]):
        return column_expression(tokens[0].strip("`"))
    source = "".join(" " if token.isspace() else token for token in tokens)
    try:
        tree = _parse(tokens, _FROM_R, spell=False)
        name = _display_name(tokens, source)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"Cannot read {source!r}. Write it with columns, numbers, operators and function calls, "
            "and put a column's name in backticks if it has spaces or symbols."
        ) from None
    return Expression(name, False, source, tree)


def _display_name(tokens: list[str], source: str) -> str:
    if any(token in ("!", "&&", "||", "%%", "%/%", "%in%") for token in tokens):
        return source
    name = ast.unparse(_parse(tokens, {"^": "**"}, spell=True))
    if "^" in tokens:
        name = "".join("^" if token == "**" else token for token in tokenize(name))
    return name


def _parse(tokens: list[str], operators: dict[str, str], spell: bool) -> ast.expr:
    """The tree of the tokens; with `spell`, its names are quoted as a formula needs them."""
    names: dict[str, str] = {}
    code = [""]
    for token in tokens:
        if token.startswith(".") and is_name(token) and code[-1] in (")", "]"):
            code.append(token)
        elif is_name(token):
            stand_in, name = f"_{len(names)}", token.strip("`")
            names[stand_in] = quoted(name) if spell else name
            code.append(f" {stand_in} ")
        elif is_number(token):
            code.append(token.removesuffix("L"))
        elif token in ("#", "\\"):
            raise SyntaxError(token)
        else:
            code.append(" " if token.isspace() else operators.get(token, token))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about escapes in quoted text
        tree = ast.parse("".join(code).strip(), mode="eval").body
    for node in ast.walk(tree):
        if not isinstance(node, _GRAMMAR):
            raise SyntaxError(type(node).__name__)
        if isinstance(node, ast.Name):
            node.id = names[node.id]
        elif isinstance(node, ast.keyword):
            if node.arg is None:
                raise SyntaxError("**")
            node.arg = names[node.arg]
    return tree
