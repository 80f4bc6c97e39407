"""One variable of a formula, such as `Days` or `log(Petal.Length)`, read into a syntax tree.

Python's parser does the work, after R's spellings are translated and every name is replaced by a
stand-in, so that dotted, backticked and reserved names are all ordinary. The tree is never compiled.
"""

import ast
import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from mixedrobust.errors import FormulaError
from mixedrobust.formula.tokens import is_name, is_number, quoted, tokenize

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
