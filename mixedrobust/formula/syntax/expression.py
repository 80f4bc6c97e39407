"""Formula text cut into tokens, and one variable, such as `log(Petal.Length)`, read into a syntax tree.

The tree has the nodes of Python's `ast` and the precedence of R. It is never compiled.
"""

import ast
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

from mixedrobust.errors import FormulaError
from mixedrobust.formula.limits import MAX_LENGTH, MAX_NESTING

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?"
_TOKEN = re.compile(
    rf"""`[^`]+`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|{_NUMBER}(?![\w.])"""
    r"|(?:[\w.]|[^\x00-\x7f\s])+|%in%|%/%|%%|//|::|\|\||&&|\*\*|[!=<>]=|\s+|.",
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


class Dialect(IntEnum):
    """The rules that an expression was read by. A saved fit keeps its own, and so its meaning."""

    FIRST = 1  # of format version 1, where %%, %in%, contr.*(n) and a few more follow Python
    R = 2


class _Operator(NamedTuple):
    precedence: int
    node: Any  # its class in `ast`


class Reference(NamedTuple):
    name: str
    called: bool


R_PACKAGES = ("base", "stats", "splines", "lme4")

# How tightly the operators bind, as in R's ?Syntax. % and // are Python's, and bind as they do there.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
_INFIX: dict[str, _Operator] = {
    **dict.fromkeys(("|", "||"), _Operator(_OR, ast.Or)),
    **dict.fromkeys(("&", "&&"), _Operator(_AND, ast.And)),
    "==": _Operator(_COMPARISON, ast.Eq),
    "!=": _Operator(_COMPARISON, ast.NotEq),
    "<": _Operator(_COMPARISON, ast.Lt),
    "<=": _Operator(_COMPARISON, ast.LtE),
    ">": _Operator(_COMPARISON, ast.Gt),
    ">=": _Operator(_COMPARISON, ast.GtE),
    "+": _Operator(_SUM, ast.Add),
    "-": _Operator(_SUM, ast.Sub),
    "*": _Operator(_PRODUCT, ast.Mult),
    "/": _Operator(_PRODUCT, ast.Div),
    "%": _Operator(_PRODUCT, ast.Mod),
    "//": _Operator(_PRODUCT, ast.FloorDiv),
    "%%": _Operator(_SPECIAL, ast.Mod),
    "%/%": _Operator(_SPECIAL, ast.FloorDiv),
    "%in%": _Operator(_SPECIAL, ast.In),
    ":": _Operator(_RANGE, ast.Slice),
    **dict.fromkeys(("^", "**"), _Operator(_POWER, ast.Pow)),
}
_FIRST_INFIX: dict[str, _Operator] = _INFIX | {
    "%%": _INFIX["%"],
    "%/%": _INFIX["//"],
    "%in%": _Operator(_COMPARISON, ast.In),
}
_PREFIX = {
    "!": _Operator(_NOT, ast.Not),
    "-": _Operator(_SIGN, ast.USub),
    "+": _Operator(_SIGN, ast.UAdd),
    "~": _Operator(_SIGN, ast.Invert),
}


@dataclass(frozen=True)
class Expression:
    """`name` labels columns, as formulaic would spell it; `source` is what a formula must say."""

    name: str
    is_column: bool
    source: str = field(compare=False)
    tree: ast.expr = field(compare=False, repr=False)
    dialect: Dialect = field(default=Dialect.R, compare=False)

    def references(self) -> list[Reference]:
        """Each name in the expression from left to right, and whether it is called."""
        nodes = list(ast.walk(self.tree))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        names = sorted((node for node in nodes if isinstance(node, ast.Name)), key=lambda n: n.col_offset)
        return [Reference(node.id, node in called) for node in names]

    def call_numbers(self) -> dict[ast.AST, str]:
        """Each call's number, in the order in which they close. What it learns is kept by that number."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        calls.sort(key=lambda call: call.end_col_offset or 0)
        return {call: str(number) for number, call in enumerate(calls)}

    def __reduce__(self) -> tuple[Any, ...]:
        return read_expression, (self.source, self.dialect)


def column_expression(name: str) -> Expression:
    return Expression(name, True, quoted(name), ast.Name(name, ast.Load(), lineno=1, col_offset=0))


@lru_cache(maxsize=1024)
def read_expression(source: str, dialect: Dialect = Dialect.R) -> Expression:
    tokens = tokenize(source.strip())
    if len(tokens) == 1 and is_name(tokens[0]):
        return column_expression(tokens[0].strip("`"))
    source = "".join(" " if token.isspace() else token for token in tokens)
    try:
        tree = _Parser(tokens, dialect).whole()
        name = _display_name(tokens, source)
    except FormulaError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"Cannot read {source!r}. Write it with columns, numbers, operators and function calls, "
            "and put a column's name in backticks if it has spaces or symbols."
        ) from None
    return Expression(name, False, source, tree, dialect)


def _display_name(tokens: list[str], source: str) -> str:
    """The name as Python would print it, which is formulaic's; or as written, if it is only R."""
    if any(token in ("!", "&&", "||", "%%", "%/%", "%in%") for token in tokens):
        return source
    names: dict[str, str] = {}
    code = [""]
    for token in tokens:
        if is_name(token) and not (token.startswith(".") and code[-1] in (")", "]")):
            code.append(f" _{len(names)} ")
            names[code[-1].strip()] = quoted(token.strip("`"))
        else:
            spelt = token.removesuffix("L") if is_number(token) else "**" if token == "^" else token
            code.append(" " if token.isspace() else spelt)
    try:
        tree = _python("".join(code).strip())
    except SyntaxError:
        return source
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names[node.id]
        elif isinstance(node, ast.keyword):
            node.arg = names[str(node.arg)]
    name = ast.unparse(tree)
    return "".join("^" if token == "**" else token for token in tokenize(name)) if "^" in tokens else name


def _python(code: str) -> ast.expr:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about escapes in quoted text
        return ast.parse(code, mode="eval").body


class _Parser:
    """Precedence climbing. A node's column offsets count tokens."""

    def __init__(self, tokens: list[str], dialect: Dialect) -> None:
        self.tokens, self.position = [*(token for token in tokens if not token.isspace()), "", ""], 0
        self.dialect, self.infix = dialect, _FIRST_INFIX if dialect is Dialect.FIRST else _INFIX

    def whole(self) -> ast.expr:
        tree = self._operation()
        self._expect("")
        return tree

    @property
    def _next(self) -> str:
        return self.tokens[self.position]

    def _take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def _expect(self, token: str) -> None:
        if self._take() != token:
            raise SyntaxError(token)

    def _operation(self, above: int = 0) -> ast.expr:
        """The longest stretch whose operators all bind more tightly than `above`."""
        left = self._operand()
        compared = False
        while (operator := self.infix.get(self._next)) and operator.precedence > above:
            self._take()
            level, kind = operator.precedence, operator.node
            if compared and level == _COMPARISON:
                raise FormulaError("Comparisons cannot be chained. Join them with &, as in 0 < x & x < 1.")
            compared = level == _COMPARISON
            right = self._operation(_RANGE if level == _POWER else level)
            if kind is ast.Slice:
                left = ast.Slice(left, right)
            elif issubclass(kind, ast.boolop):
                left = ast.BoolOp(kind(), [left, right])
            elif issubclass(kind, ast.cmpop):
                left = ast.Compare(left, [kind()], [right])
            else:
                left = ast.BinOp(left, kind(), right)
        return left

    def _operand(self) -> ast.expr:
        if self._next in _PREFIX:
            level, kind = _PREFIX[self._take()]
            return ast.UnaryOp(kind(), self._operation(level))
        node = self._atom()
        while True:
            if self._next == "(":
                node = self._call(node)
            elif self._next == "[":
                self._take()
                node = ast.Subscript(node, self._bracketed("]"), ast.Load())
            elif self._next.startswith(".") and self.tokens[self.position - 1] in (")", "]"):
                node = ast.Attribute(node, self._take()[1:], ast.Load())
            else:
                return node

    def _atom(self) -> ast.expr:
        token = self._take()
        if token in R_PACKAGES and self._next == "::":
            self._take()
            token = self._take()
        if token == "(":
            return self._bracketed(")")
        if token == "[":
            return ast.List(self._listed("]", self._operation), ast.Load())
        if token == "{":
            pairs = self._listed("}", self._pair)
            return ast.Dict([key for key, _ in pairs], [value for _, value in pairs])
        if is_number(token):
            digits = token.removesuffix("L")
            return ast.Constant(int(digits) if digits.isdigit() else float(digits))
        if token.startswith(("'", '"')):
            while self.dialect is Dialect.FIRST and self._next.startswith(("'", '"')):
                token += f" {self._take()}"  # Python joins them
            return _python(token)
        if token and is_name(token):
            return ast.Name(token.strip("`"), ast.Load(), col_offset=self.position)
        raise SyntaxError(token)

    def _listed(self, closer: str, read: Callable[[], Any]) -> list[Any]:
        items = []
        while self._next != closer:
            items.append(read())
            if self._next != closer:
                self._expect(",")
        self._take()
        return items

    def _bracketed(self, closer: str) -> ast.expr:
        items = self._listed(closer, self._operation)
        single = len(items) == 1 and self.tokens[self.position - 2] != ","
        return items[0] if single else ast.Tuple(items, ast.Load())

    def _pair(self) -> tuple[ast.expr, ast.expr]:
        key = self._operation(_RANGE)
        self._expect(":")
        return key, self._operation()

    def _call(self, function: ast.expr) -> ast.Call:
        self._take()
        given = self._listed(")", self._argument)
        options = [item for item in given if isinstance(item, ast.keyword)]
        if len({option.arg for option in options}) < len(options):
            raise SyntaxError("an option is repeated")
        arguments = [item for item in given if not isinstance(item, ast.keyword)]
        return ast.Call(function, arguments, options, end_col_offset=self.position)

    def _argument(self) -> ast.expr | ast.keyword:
        if self.tokens[self.position + 1] != "=" or not is_name(self._next):
            return self._operation()
        name, _ = self._take(), self._take()
        return ast.keyword(name.strip("`"), self._operation())
