"""Linear hypotheses about the fixed effects: those written as equations, and each term's of type II or III.

Equations, such as "2*a - b = 1, c = d = 0", are read and never executed.
"""

import ast
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.formula.design.design import Design
from mixedrobust.formula.design.matrix import Coding, Matrix, MatrixTerm, Product
from mixedrobust.formula.expressions.variables import Variable
from mixedrobust.formula.tables.frames import listing, suggestion
from mixedrobust.formula.tolerances import CONSTRAINT_RANK, RECODING_NOISE

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.])")
_SYMBOL = re.compile(r"==?|[-+*/(),\s]")
_UNKNOWN = re.compile(r"`[^`]*`|(?:[\w.:]|\[[^\]]*\]|\([^)]*\))+")
_ADVICE = 'Write equations between sums of coefficients and numbers, such as "2*a - b = 1, c = 0".'
_ONE_SIDED = 'For a one-sided test, write an equation, and give alternative="less" or "greater".'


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
    """The text with a plain word for each name or number, and each word's weights and then constant."""
    names, code, start = matrix.names, "", 0
    operands: dict[str, Floats] = {}
    while start < len(text):
        operand = np.zeros(len(names) + 1)
        if number := _NUMBER.match(text, start):
            operand[-1], start = float(number[0]), number.end()
        elif match := _name_at(text, start, matrix.all_names):
            name, start = match.name, match.end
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
            advice = _ONE_SIDED if text[start] in "<>" else _ADVICE
            raise ModelError(f"Cannot read {text[start]!r} in {text!r}. {advice}")
        word = f"v{len(operands)}"
        operands[word] = operand
        code += f" {word} "
    return code, operands


class _NameMatch(NamedTuple):
    """In the order of preference: the longest wins, and then the one whose spaces agree."""

    end: int
    spaces_agree: bool
    name: str


def _name_at(text: str, start: int, names: Sequence[str]) -> _NameMatch | None:
    """The longest name that starts here. Spaces matter only if they tell two names apart."""
    matches = []
    for name in names:
        if text[start] in ("`", name[:1]):
            letters = r"\s*".join(map(re.escape, "".join(name.split())))
            if match := re.compile(rf"`{letters}`|{letters}(?![\w.:(\[])").match(text, start):
                matches.append(_NameMatch(match.end(), match[0] in (name, f"`{name}`"), name))
    return max(matches, default=None)


def _linear(node: ast.expr, operands: dict[str, Floats]) -> Floats:
    """The weights of a sum, and then its constant."""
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
    return int(np.linalg.matrix_rank(rows, tol=CONSTRAINT_RANK))


def boolean_variables(design: Design) -> set[Variable]:
    """The fixed variables that are true or false, which X holds as one column of numbers."""
    return {v for v in design.spec.fixed.variables if v.boolean}


def type_two_rows(matrix: Matrix, upper: Floats, booleans: Collection[Variable]) -> dict[str, Floats]:
    """As `type_three_rows`, for what each term adds to all the terms that do not contain it.

    The rows have the form that lmerTest takes its df from. If the columns lack the intercept that the model
    has in its thresholds, `upper` must be that of the centred columns.
    """
    tested = [term for term in matrix.terms if term.variables]
    factors = {v for v in matrix.variables if v in booleans or _has_all_contrasts(v)}
    hypotheses = {}
    for term in tested:
        own, inner = list(term.columns), set(term.variables)
        above = [
            c for other in tested if _contains(set(other.variables), inner, factors) for c in other.columns
        ]
        rows = np.eye(len(upper))[own]
        if own and (above or len(tested) == 1):
            first = [column for column in range(len(upper)) if column not in {*own, *above}]
            order, place = [*first, *own, *above], slice(len(first), len(first) + len(own))
            root = np.linalg.qr(upper[:, order], mode="r")
            rows[:, order] = root[place] / np.diag(root)[place, None]
        hypotheses[term.name] = rows
    return hypotheses


def type_three_rows(matrix: Matrix, upper: Floats, booleans: Collection[Variable]) -> dict[str, Floats]:
    """For each term but the intercept, the combinations of the kept coefficients that its test sets to zero.

    This is Goodnight's (1980) construction, as lmerTest forms it. Write the model with an indicator for
    every cell of every term. Each coefficient under treatment coding is an estimable function of that longer
    vector. A term's hypothesis is its own functions, made orthogonal to those of the terms that contain it.
    The codings are related on a small made-up grid, so no rows are needed.

    `upper` is R in the QR decomposition of the kept columns. `booleans` are tested as factors.
    """
    tested = [term for term in matrix.terms if term.variables]
    if not tested:
        return {}
    if matrix.aliasing.constants is not None:  # no hypothesis involves the intercept that the columns lack
        whole = matrix.with_aliasing(matrix.aliasing.with_intercept())
        hypotheses = type_three_rows(whole, linalg.block_diag(1.0, upper), booleans)
        return {name: rows[:, 1:] for name, rows in hypotheses.items()}
    factors = {v for v in matrix.variables if v in booleans or _has_all_contrasts(v)}
    treatment, indicators = _recodings(matrix, factors)
    aliasing = matrix.aliasing
    in_data = np.zeros((len(aliasing.kept), len(matrix.all_names)))
    in_data[:, list(aliasing.kept + aliasing.dropped)] = np.hstack([np.eye(len(upper)), aliasing.relation])
    kept = _independent(np.linalg.norm(upper, axis=0)[:, None] * in_data, treatment)
    basis = in_data @ treatment[:, kept]
    owners = np.repeat([term.name for term in matrix.terms], [term.width for term in matrix.terms])[kept]
    to_treatment = np.linalg.inv(basis)
    if len(tested) == 1:
        # The same hypothesis in the sequential form, which is the one that lmerTest takes its df from.
        root = np.linalg.qr(upper @ basis, mode="r")
        return {tested[0].name: (root / np.diag(root)[:, None] @ to_treatment)[owners == tested[0].name]}

    both = np.hstack([to_treatment, to_treatment @ in_data @ indicators])
    rows, functions = both[:, : len(kept)], both[:, len(kept) :]  # views, which change with `both`
    contrasted = {term.name: _contrasted(term, tested[:place]) for place, term in enumerate(tested)}
    for term in sorted(tested, key=lambda term: -len(term.variables)):
        own = owners == term.name
        inner = contrasted[term.name]
        above = np.isin(
            owners, [name for name, outer in contrasted.items() if _contains(outer, inner, factors)]
        )
        if own.any() and above.any():
            both[own] -= np.linalg.lstsq(functions[above].T, functions[own].T, rcond=None)[0].T @ both[above]
    return {term.name: rows[owners == term.name] for term in tested}


def _has_all_contrasts(variable: Variable) -> bool:
    """Whether its contrasts tell all its levels apart. Fewer act as covariates."""
    if variable.contrasts is None:
        return False
    count = len(variable.contrasts)
    return bool(np.linalg.matrix_rank(np.column_stack([np.ones(count), variable.contrasts])) == count)


def _contrasted(term: MatrixTerm, earlier: list[MatrixTerm]) -> set[Variable]:
    """The variables that R codes by contrasts. lmerTest counts no others: in `a/b`, a:b does not hold a."""
    if len(term.products) > 1:  # R gives such a term aliased columns, and its tests depend on which it drops
        return set(term.variables)
    variables, margins = set(term.variables), [set(), *(set(other.variables) for other in earlier)]
    return {v for v in variables if any(variables - {v} <= margin for margin in margins)}


def _contains(larger: set[Variable], smaller: set[Variable], factors: set[Variable]) -> bool:
    return larger > smaller and larger - smaller <= factors


def _recodings(matrix: Matrix, factors: set[Variable]) -> tuple[Floats, Floats]:
    """The columns under treatment coding, and the cells' indicators, as combinations of all the columns."""
    grid = _grid(matrix)
    plain = {}
    for v in factors:
        names = v.names if v.categorical else ("False", "True")
        plain[v] = replace(v, names=names, reduced_names=names[1:], contrasts=np.eye(len(names))[:, 1:])
        grid[plain[v]] = grid[v] if v.categorical else grid[v][:, 0].astype(int)
    own = [parts for term in matrix.terms for parts in term.products]
    treatment = [
        tuple(Coding(plain.get(v, v) if v.categorical else v, reduced) for v, reduced in parts)
        for parts in own
    ]
    cells = dict.fromkeys(
        (
            *(Coding(plain[v], reduced=False) for v in term.variables if v in plain),
            *(part for part in parts if part.variable not in plain),
        )
        for term in matrix.terms
        for parts in term.products
    )
    wanted = _columns([*treatment, *cells], grid)
    maps = np.linalg.lstsq(_columns(own, grid), wanted, rcond=None)[0]
    maps[np.abs(maps) < RECODING_NOISE * np.abs(maps).max(axis=0)] = 0
    return maps[:, : len(maps)], maps[:, len(maps) :]


def _grid(matrix: Matrix) -> dict[Variable, Floats]:
    """Coded values at which the columns are independent: each term's cells, with the rest at a baseline."""
    choices: dict[Variable, Floats] = {}
    for v in matrix.variables:
        count, with_zero = len(v.names), int(v.reduced_names is None)
        choices[v] = np.arange(count) if v.categorical else np.eye(count + with_zero)[:, with_zero:]
    points = {
        tuple(picks)
        for term in matrix.terms
        for picks in product(*(range(len(c) if v in term.variables else 1) for v, c in choices.items()))
    }
    return {v: c[picks] for (v, c), picks in zip(choices.items(), np.array(sorted(points)).T, strict=True)}


def _columns(products: Iterable[Product], grid: dict[Variable, Floats]) -> Floats:
    columns = []
    for parts in products:
        block = [np.ones(len(next(iter(grid.values()))))]
        for part in parts:
            (variable, reduced), width = part, len(part.names)
            block = [variable.column(grid[variable], n, reduced) * old for n in range(width) for old in block]
        columns += block
    return np.column_stack(columns)


def _independent(columns: Floats, weights: Floats) -> list[int]:
    """Which of `columns @ weights` add to the earlier ones more than the rounding of that product."""
    sizes = np.linalg.norm(columns, axis=0) @ np.abs(weights)
    basis = np.zeros((len(columns), len(columns)))
    kept: list[int] = []
    for number, residual in enumerate((columns @ weights).T):
        for _ in range(2):  # once is not accurate for nearly parallel columns
            residual = residual - basis @ residual @ basis
        if (distance := np.linalg.norm(residual)) > RECODING_NOISE * sizes[number]:
            basis[len(kept)] = residual / distance
            kept.append(number)
    return kept
