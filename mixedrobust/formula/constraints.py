"""Linear hypotheses about named coefficients, such as "2*a - b = 1, c = d = 0". Nothing is executed."""

import ast
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.formula.frames import listing, suggestion
from mixedrobust.formula.matrix import Matrix

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.])")
_SYMBOL = re.compile(r"==?|[-+*/(),\s]")
_UNKNOWN = re.compile(r"`[^`]*`|(?:[\w.:]|\[[^\]]*\]|\([^)]*\))+")
_ADVICE = 'Write equations between sums of coefficients and numbers, such as "2*a - b = 1, c = 0".'


def read_constraints(text: str, matrix: Matrix) -> tuple[Floats, Floats]:
    """Independent rows and their values, for rows·β = values. A sum that stands alone equals zero."""
    if not isinstance(text, str):
        raise ModelError(f"The hypothesis must be text; got {type(text).__name__}. {_ADVICE}")
    code, operands = _with_stand_ins(text, matrix)
    equations = []
    try:
        for constraint in code.split(","):
            trees = [ast.parse(side.strip(), mode="eval").body for side in constraint.split("=")]
            with np.errstate(all="ignore"):
                sides = [_linear(tree, operands) for tree in trees]
                equations += [left - right for left, right in pairwise(sides)] or sides
    except (SyntaxError, RecursionError, MemoryError):
        raise ModelError(f"Cannot read {text!r} as a linear hypothesis. {_ADVICE}") from None
    system = np.array(equations)
    _check_independent(system, text)
    return system[:, :-1], -system[:, -1]


def _with_stand_ins(text: str, matrix: Matrix) -> tuple[str, dict[str, Floats]]:
    """Each name or number becomes a plain word, for a vector of weights that ends with a constant."""
    names, code, start = matrix.names, "", 0
    operands: dict[str, Floats] = {}
    while start < len(text):
        operand = np.zeros(len(names) + 1)
        if number := _NUMBER.match(text, start):
            operand[-1], start = float(number[0]), number.end()
        elif found := _name_at(text, start, matrix.all_names):
            name, start = found
            if name not in names:
                raise ModelError(f"{name} has no estimate: the fit dropped it as aliased. Leave it out.")
            operand[names.index(name)] = 1
        elif symbol := _SYMBOL.match(text, start):
            code, start = code + (symbol[0][0].strip() or " "), symbol.end()
            continue
        elif unknown := _UNKNOWN.match(text, start):
            word = unknown[0].strip("`")
            raise ModelError(
                f"{word!r} is not a fixed effect.{suggestion(word, names)} The fixed effects are "
                f"{listing(names, 20) or 'none'}; anova() tests whole terms."
            )
        else:
            raise ModelError(f"Cannot read {text[start]!r} in {text!r}. {_ADVICE}")
        word = f"v{len(operands)}"
        operands[word] = operand
        code += f" {word} "
    return code, operands


def _name_at(text: str, start: int, names: Sequence[str]) -> tuple[str, int] | None:
    """The longest name that starts here, and its end. Spaces matter only if they tell two names apart."""
    found = []
    for name in names:
        if text[start] in ("`", name[:1]):
            letters = r"\s*".join(map(re.escape, "".join(name.split())))
            if match := re.compile(rf"`{letters}`|{letters}(?![\w.:(\[])").match(text, start):
                found.append((match.end(), match[0] in (name, f"`{name}`"), name))
    return (max(found)[2], max(found)[0]) if found else None


def _linear(node: ast.expr, operands: dict[str, Floats]) -> Floats:
    match node:
        case ast.Name(word):
            return operands[word]
        case ast.UnaryOp(sign, operand):
            return _linear(operand, operands) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(first, operator, second):
            left, right = _linear(first, operands), _linear(second, operands)
            if isinstance(operator, ast.Add | ast.Sub):
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and not left[:-1].any():
                return left[-1] * right
            if isinstance(operator, ast.Mult | ast.Div) and not right[:-1].any():
                return left * right[-1] if isinstance(operator, ast.Mult) else left / right[-1]
            raise ModelError(
                "The hypothesis is not linear in the fixed effects. Write an interaction as a:b, and use "
                "derive() for products, ratios and powers."
            )
    raise SyntaxError(type(node).__name__)


def _check_independent(system: Floats, text: str) -> None:
    if not np.isfinite(system).all():
        raise ModelError(f"{text!r} divides by zero or has a number that is too large. Correct it.")
    for number, row in enumerate(system):
        if not row[:-1].any():
            raise ModelError(f"Equation {number + 1} of {text!r} constrains no fixed effect. Remove it.")
        if (rank := _rank(system[: number + 1, :-1])) <= number:
            fault = "contradicts" if _rank(system[: number + 1]) > rank else "follows from"
            raise ModelError(f"Equation {number + 1} of {text!r} {fault} the earlier ones. Remove it.")


def _rank(rows: Floats) -> int:
    for axis in (1, 0):
        sizes = np.abs(rows).max(axis=axis, keepdims=True)
        rows = rows / np.where(sizes > 0, sizes, 1)
    return int(np.linalg.matrix_rank(rows, tol=1e-10))
