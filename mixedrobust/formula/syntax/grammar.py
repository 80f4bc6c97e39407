"""lme4's grammar: a response, fixed terms, offsets and bar terms.

formulaic expands `a*b`, `a/b` and `(a + b)^2`, once their size is known to be sane.
"""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeAlias

from mixedrobust.errors import FormulaError
from mixedrobust.formula.limits import MAX_COLUMNS, MAX_EXPANSION, MAX_ORDER, MAX_RANDOM_TERMS
from mixedrobust.formula.syntax.expression import (
    R_PACKAGES,
    Expression,
    closing,
    is_name,
    is_number,
    outer_positions,
    read_expression,
    tokenize,
)

Item: TypeAlias = Expression | str
FormulaTerm: TypeAlias = tuple[Expression, ...]  # the intercept is the empty term

_OPERATORS = ("+", "-", "*", "/", ":", "^", "**", "%in%", "(", ")")
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")


def read_items(text: str) -> list[Item]:
    """The formula as variables and the operators, numbers and parentheses between them."""
    tokens = tokenize(text)
    items: list[Item] = []
    start = 0
    while start < len(tokens):
        token, end = tokens[start], start + 1
        if token == "{" or (token == "(" and _is_condition(tokens[start + 1 : closing(tokens, start)])):
            end = closing(tokens, start) + 1
            items.append(read_expression("".join(tokens[start + 1 : end - 1])))
        elif token in R_PACKAGES and tokens[end : end + 1] == ["::"]:
            end += 1
        elif is_name(token) and token != ".":
            end = _end_of_variable(tokens, end)
            items.append(read_expression("".join(tokens[start:end])))
        elif not token.isspace():
            items.append(token)
        start = end
    return items


def _is_condition(tokens: list[str]) -> bool:
    """Whether the tokens are a comparison: as in R, `(age > 10)` is a variable without I()."""
    return bool(outer_positions(tokens, _COMPARISONS)) and not outer_positions(tokens, ("|", "||"))


def _end_of_variable(tokens: list[str], end: int) -> int:
    while end < len(tokens):
        if tokens[end] in ("(", "["):
            end = closing(tokens, end) + 1
        elif (tokens[end].isspace() and _opens_arguments(tokens, end + 1)) or (
            tokens[end].startswith(".") and tokens[end - 1] in (")", "]")
        ):
            end += 1
        else:
            break
    return end


def _opens_arguments(tokens: list[str], start: int) -> bool:
    """Whether a call's arguments start here: R allows `log (x)`, but in `x (1|g)` a plus is missing."""
    return tokens[start : start + 1] == ["("] and not {"|", "||"} & {*tokens[start : closing(tokens, start)]}


def item_text(item: Item) -> str:
    if isinstance(item, str):
        return item
    return item.source if read_items(item.source) == [item] else f"{{{item.source}}}"


def items_text(items: Sequence[Item]) -> str:
    return " ".join(map(item_text, items)).replace("( ", "(").replace(" )", ")")


def term_name(term: FormulaTerm) -> str:
    return ":".join(variable.name for variable in term) or "Intercept"


def expand(items: Sequence[Item]) -> list[FormulaTerm]:
    """The terms that the operators in `items` generate, in formulaic's order."""
    inner = items[1:-1] if items[0] == "(" and items[-1] == ")" else items
    summed = [item for item in inner[::2] if isinstance(item, Expression)]
    # A plain sum needs no algebra, and that of a wide table's columns is too deep for formulaic.
    if 2 * len(summed) - 1 == len(inner) and all(item == "+" for item in inner[1::2]):
        return [(variable,) for variable in dict.fromkeys(summed)]
    _check_items(items)
    variables = list(dict.fromkeys(item for item in items if isinstance(item, Expression)))
    stand_ins: dict[Item, str] = {variable: f"v{number}" for number, variable in enumerate(variables)}
    try:
        numbered = _expand_skeleton(" ".join(stand_ins.get(item) or str(item) for item in items))
    except OverflowError:
        raise FormulaError(
            f"{items_text(items)!r} expands to more than the limit of {MAX_EXPANSION:,} terms. "
            "Write out the interactions that you need."
        ) from None
    except Exception:  # formulaic signals bad syntax in many ways
        raise FormulaError(
            f"Cannot read {items_text(items)!r}. Join terms with + - * : / or ^, one between each two."
        ) from None
    if any(len(term) > MAX_ORDER for term in numbered):
        raise FormulaError(f"{items_text(items)!r} interacts more than the limit of {MAX_ORDER} variables.")
    return [tuple(variables[number] for number in term) for term in numbered]


def _check_items(items: Sequence[Item]) -> None:
    for before, item in zip(["(", *items], items, strict=False):
        if before in ("^", "**"):
            if isinstance(item, str) and item.isascii() and item.isdigit() and item[0] != "0":
                continue
            problem = "^ gives interactions up to a whole-number order. For a power write I(x^0.5)"
        elif item == "-" and before in _OPERATORS and before != ")":
            problem = "a minus sign has nothing to its left. To negate a column write I(-x)"
        elif isinstance(item, Expression) or item in _OPERATORS:
            continue
        elif item == ".":
            problem = "a dot stands for the other columns only among the fixed terms. Name the columns"
        elif item in _COMPARISONS:
            problem = "a condition goes inside I(), as in I(x > 0)"
        elif is_number(item):
            problem = (
                f"the number {item} is not a term. 0 and 1 stand alone, for the intercept; "
                "arithmetic goes inside I(), as in I(2*x)"
            )
        else:
            problem = f"{item} is not an operator of formulas. Put odd column names in backticks"
        raise FormulaError(f"Cannot read {items_text(items)!r}: {problem}.")


@cache
def _term_parser() -> Any:
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver

    resolver = DefaultOperatorResolver()
    parser = DefaultFormulaParser(operator_resolver=resolver, include_intercept=False)
    (nesting,), (product,), (interaction,) = (resolver.operator_table[name] for name in ("in", "*", ":"))
    nesting.precedence = (product.precedence + interaction.precedence) / 2  # as in R
    return parser


def from_first_dialect(formula: str) -> str:
    """The formula with the parentheses that keep its terms, from when %in% bound only as tightly as *."""
    if "%in%" not in formula:
        return formula
    left, right = split_sides(formula)
    items: list[Item] = []
    starts, changed = [0], False
    for item in read_items(right):
        if item == "%in%" and outer_positions(items[starts[-1] :], ("*", "/")):
            items[starts[-1] :], changed = ["(", *items[starts[-1] :], ")"], True
        items.append(item)
        if item == "(":
            starts.append(len(items))
        elif item == ")":
            starts.pop()
        elif item in ("+", "-", *_BARS):
            starts[-1] = len(items)
    return f"{left} ~ {items_text(items)}".strip() if changed else formula


@lru_cache(maxsize=256)
def _expand_skeleton(skeleton: str) -> tuple[tuple[int, ...], ...]:
    parser = _term_parser()
    _count_terms(parser.get_ast(skeleton))
    terms: Any = parser.get_terms(skeleton)
    return tuple(tuple(int(factor.expr[1:]) for factor in term.factors) for term in terms.root)


def _count_terms(node: Any) -> int:
    """How many terms formulaic would form, repeats included; OverflowError past the limit."""
    if not hasattr(node, "operator"):
        return 1
    symbol, counts = node.operator.symbol, [_count_terms(argument) for argument in node.args]
    if symbol in ("^", "**"):
        order = int(node.args[1].token)
        count = counts[0] ** order if order <= MAX_EXPANSION else order
    elif symbol in (":", "*"):
        count = counts[0] * counts[1] + (sum(counts) if symbol == "*" else 0)
    else:
        count = sum(counts)
    if count > MAX_EXPANSION:
        raise OverflowError
    return count


_BARS = ("|", "||")


@dataclass(frozen=True)
class Bar:
    """`(effects | group)`, for one grouping factor."""

    effects: tuple[FormulaTerm, ...]
    group: FormulaTerm
    independent: bool

    @property
    def meaning(self) -> tuple[object, ...]:
        """A key that is equal for two spellings of one bar term."""
        return frozenset(map(frozenset, self.effects)), frozenset(self.group), self.independent


@dataclass
class Side:
    """The right of a formula, gathered one summand at a time."""

    # The terms by their sets of variables, so that a:b and b:a are one.
    by_variables: dict[frozenset[Expression], FormulaTerm] = field(default_factory=lambda: {frozenset(): ()})
    offsets: list[Expression] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)
    subtracted: list[Expression] = field(default_factory=list)

    @property
    def terms(self) -> tuple[FormulaTerm, ...]:
        return tuple(sorted(self.by_variables.values(), key=len))

    def read(self, items: Sequence[Item]) -> "Side":
        for plus, summand in summands(items):
            self.change(plus, summand)
        return self

    def change(self, plus: bool, summand: Sequence[Item]) -> None:
        if not plus:
            self.subtracted += [item for item in summand if isinstance(item, Expression)]
        inner = summand[1:-1] if summand[0] == "(" and closing(summand, 0) == len(summand) - 1 else []
        if outer_positions(inner, _BARS):
            self._change_bars(plus, _read_bars(inner))
        elif plus and any(item in (*_BARS, "0", "1") or _is_offset(item) for item in inner):
            self.read(inner)
        elif any(item in _BARS for item in summand):
            raise FormulaError(
                f"Stray bar in {items_text(summand)!r}. A random term has its own parentheses "
                "and is added to the rest, as in y ~ x + (1|group)."
            )
        elif len(summand) == 1 and summand[0] in ("0", "1"):
            self._change_terms(plus == (summand[0] == "1"), [()])
        elif offsets := [item for item in summand if isinstance(item, Expression) and _is_offset(item)]:
            if len(summand) > 1:
                raise FormulaError(f"{offsets[0].name} cannot interact. Add it as a term of its own.")
            others = [offset for offset in self.offsets if offset != offsets[0]]
            self.offsets = others + offsets if plus else others
        else:
            self._change_terms(plus, expand(summand))

    def _change_terms(self, plus: bool, terms: list[FormulaTerm]) -> None:
        for term in terms:
            if plus:
                self.by_variables.setdefault(frozenset(term), term)
            else:
                self.by_variables.pop(frozenset(term), None)
        if len(self.by_variables) > MAX_COLUMNS:
            raise FormulaError(f"The formula has more than the limit of {MAX_COLUMNS:,} terms.")

    def _change_bars(self, plus: bool, bars: list[Bar]) -> None:
        if plus:
            self.bars = self.bars + bars
        else:
            removed = {bar.meaning for bar in bars}
            self.bars = [bar for bar in self.bars if bar.meaning not in removed]
        if len(self.bars) > MAX_RANDOM_TERMS:
            raise FormulaError(f"The formula has more than the limit of {MAX_RANDOM_TERMS} random terms.")


def summands(items: Sequence[Item]) -> Iterator[tuple[bool, Sequence[Item]]]:
    """Each summand, and whether it is added or taken away."""
    plus, start = True, 0
    for end in [*outer_positions(items, ("+", "-")), len(items)]:
        if end > start:
            yield plus, items[start:end]
            plus = True
        elif end == len(items):
            raise FormulaError(f"A term is missing at the end of {items_text(items)!r}. Add one.")
        if end < len(items) and items[end] == "-":
            plus = not plus
        start = end + 1


def _is_offset(item: Item) -> bool:
    tree = getattr(item, "tree", None)
    return isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and tree.func.id == "offset"


def _read_bars(items: Sequence[Item]) -> list[Bar]:
    text = f"({items_text(items)})"
    position = outer_positions(items, _BARS)[0]
    left, right = items[:position], items[position + 1 :]
    if sum(item in _BARS for item in items) > 1 or not left or not right:
        raise FormulaError(f"{text} must have one bar, with effects before it and a group after it: (1|g).")
    effects = Side().read(left)
    if "1" in right or "0" in right:
        raise FormulaError(
            f"The bar in {text} is reversed: effects come before it and the grouping factor after it. "
            f"Did you mean ({items_text(right)} {items[position]} {items_text(left)})?"
        )
    groups = expand(right)
    if effects.offsets or any(map(_is_offset, right)):
        raise FormulaError(f"{text} holds an offset. Move it among the fixed terms.")
    if not effects.terms or not groups:
        raise FormulaError(f"{text} has no effects or no group. Write (1|group) for a random intercept.")
    return [Bar(effects.terms, group, items[position] == "||") for group in groups]


def split_sides(formula: object) -> tuple[str, str]:
    """The text on each side of the tilde."""
    if not isinstance(formula, str):
        raise FormulaError(f'A formula is text such as "y ~ x + (1|group)", not {type(formula).__name__}.')
    tokens = tokenize(formula)
    tildes = outer_positions(tokens, ("~",))
    if len(tildes) != 1:
        raise FormulaError(f"{formula!r} must have exactly one ~, as in y ~ x + (1|group) or ~ x.")
    left, right = "".join(tokens[: tildes[0]]).strip(), "".join(tokens[tildes[0] + 1 :]).strip()
    if not right:
        raise FormulaError(f"{formula!r} has nothing after the ~. Add the terms, as in y ~ x + (1|group).")
    return left, right


class ModelTerms(NamedTuple):
    """A finished `Side`. It cannot change, since every model with that formula shares it."""

    terms: tuple[FormulaTerm, ...]
    offsets: tuple[Expression, ...]
    bars: tuple[Bar, ...]
    subtracted: tuple[Expression, ...]

    def with_intercept(self) -> "ModelTerms":
        return self._replace(terms=((), *filter(None, self.terms)))


@lru_cache(maxsize=128)
def read_model(left: str, right: str) -> tuple[Expression, ModelTerms]:
    """The response and the terms of a model."""
    if not left:
        raise FormulaError(f"The formula has no response. Name it before the tilde: y ~ {right}.")
    items = read_items(left)
    if sum(isinstance(item, Expression) for item in items) > 1 and outer_positions(items, ("+", "|")):
        raise FormulaError(f"A model has one response, not {left!r}. For a sum write I({left}).")
    # As in R, operators on the left are arithmetic.
    response = items[0] if len(items) == 1 and isinstance(items[0], Expression) else read_expression(left)
    side = Side().read(read_items(right))
    return response, ModelTerms(side.terms, tuple(side.offsets), tuple(side.bars), tuple(side.subtracted))


def no_random_term(formula: str) -> FormulaError:
    """The refusal of a formula without a bar term, for the models that need one."""
    left, right = split_sides(formula)
    return FormulaError(
        f"'{left} ~ {right}' has no random term. Add one such as (1|group), "
        "where group is the column that says which rows belong together."
    )


def read_dispersion(formula: object, option: str = "dispersion") -> tuple[FormulaTerm, ...]:
    left, right = split_sides(formula)
    side = Side().read(read_items(right))
    if left or side.bars or side.offsets or not side.terms:
        raise FormulaError(
            f"The {option} formula {formula!r} must be one-sided and have at least one term, "
            'with no bars or offsets, such as "~ Sex".'
        )
    return side.terms
