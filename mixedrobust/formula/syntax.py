"""lme4's grammar: a response, fixed terms, offsets and bar terms."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from mixedrobust.errors import FormulaError
from mixedrobust.formula.expression import Expression, read_expression
from mixedrobust.formula.limits import MAX_COLUMNS, MAX_RANDOM_TERMS
from mixedrobust.formula.terms import Item, Term, expand, items_text, read_items
from mixedrobust.formula.tokens import closing, outer_positions, tokenize

_BARS = ("|", "||")


@dataclass(frozen=True)
class Bar:
    """`(effects | group)`, for one grouping factor."""

    effects: tuple[Term, ...]
    group: Term
    independent: bool

    @property
    def meaning(self) -> tuple[object, ...]:
        """Equal for two spellings of one bar term."""
        return frozenset(map(frozenset, self.effects)), frozenset(self.group), self.independent


@dataclass
class Side:
    """The right of a formula, gathered one summand at a time."""

    found: dict[frozenset[Expression], Term] = field(default_factory=lambda: {frozenset(): ()})
    offsets: list[Expression] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)
    subtracted: list[Expression] = field(default_factory=list)

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(sorted(self.found.values(), key=len))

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
            self.offsets = [offset for offset in self.offsets if offset != offsets[0]] + offsets * plus
        else:
            self._change_terms(plus, expand(summand))

    def _change_terms(self, plus: bool, terms: list[Term]) -> None:
        for term in terms:
            if plus:
                self.found.setdefault(frozenset(term), term)
            else:
                self.found.pop(frozenset(term), None)
        if len(self.found) > MAX_COLUMNS:
            raise FormulaError(f"The formula has more than the limit of {MAX_COLUMNS:,} terms.")

    def _change_bars(self, plus: bool, bars: list[Bar]) -> None:
        removed = set() if plus else {bar.meaning for bar in bars}
        self.bars = [bar for bar in self.bars if bar.meaning not in removed] + bars * plus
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


@lru_cache(maxsize=128)
def read_model(left: str, right: str) -> tuple[Expression, Side]:
    """The response and the terms of a mixed model."""
    if not left:
        raise FormulaError(f"The formula has no response. Name it before the tilde: y ~ {right}.")
    items = read_items(left)
    if sum(isinstance(item, Expression) for item in items) > 1 and outer_positions(items, ("+", "|")):
        raise FormulaError(f"A model has one response, not {left!r}. For a sum write I({left}).")
    # As in R, operators on the left are arithmetic.
    response = items[0] if len(items) == 1 and isinstance(items[0], Expression) else read_expression(left)
    side = Side().read(read_items(right))
    if not side.bars:
        raise FormulaError(
            f"'{left} ~ {right}' has no random term. Add one such as (1|group), "
            "where group is the column that says which rows belong together."
        )
    return response, side


def read_dispersion(formula: object) -> tuple[Term, ...]:
    left, right = split_sides(formula)
    side = Side().read(read_items(right))
    if left or side.bars or side.offsets or not side.terms:
        raise FormulaError(
            f"The dispersion formula {formula!r} must be one-sided and have at least one term, "
            'with no bars or offsets, such as "~ Sex".'
        )
    return side.terms
