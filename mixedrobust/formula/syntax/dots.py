"""R's dots, which stand for the old formula in `update` and for the other columns in a new one."""

from collections.abc import Sequence

from mixedrobust.errors import FormulaError
from mixedrobust.formula.syntax.expression import column_expression, read_expression, tokenize
from mixedrobust.formula.syntax.grammar import (
    FormulaTerm,
    Item,
    Side,
    item_text,
    items_text,
    read_items,
    split_sides,
    summands,
)
from mixedrobust.formula.tables.frames import UnknownColumnError, no_such_column


def update_formula(old: str, new: str) -> str:
    """`new` with its dots filled in from `old`, as in `. ~ . + x - (1|site)` or `log(.) ~ .`."""
    old_left, old_right = split_sides(old)
    left, right = split_sides(new)
    response = old_left if len(read_items(old_left)) <= 1 or left in ("", ".") else f"({old_left})"
    left = "".join(response if token == "." else token for token in tokenize(left or "."))
    items = read_items(right)
    if "." in items:
        right = (
            old_right if items == ["."] else _side_text(_filled(items, Side().read(read_items(old_right))))
        )
    return f"{left} ~ {right}".strip()


def has_dot(formula: str) -> bool:
    right = split_sides(formula)[1]
    return "." in right and "." in read_items(right)


def spell_out(formula: str, columns: Sequence[object]) -> str:
    """The formula with its dot replaced by the columns that are in neither the response nor a group."""
    if not has_dot(formula):
        return formula
    left, right = split_sides(formula)
    if not left:
        return formula
    items = read_items(right)
    bars = Side().read(_with_dot(items, [column_expression(".")])).bars
    if any(e.name == "." for bar in bars for term in (*bar.effects, bar.group) for e in term):
        raise FormulaError(f"{formula!r} has a dot in a random term. Name the columns there.")
    taken = [read_expression(left), *(variable for bar in bars for variable in bar.group)]
    names = {name for variable in taken for name, _ in variable.references()}
    others = [column_expression(name) for name in columns if isinstance(name, str) and name not in names]
    if not others:
        raise FormulaError(f"The dot in {formula!r} stands for no column. Remove it.")
    dot = ["(", *[part for other in others for part in ("+", other)][1:], ")"]
    side = Side().read(_with_dot(items, dot))
    for variable in side.subtracted:  # misspelt, it would silently remove nothing
        if variable.is_column and variable.name not in columns:
            raise UnknownColumnError(no_such_column(variable.name, columns))
    return f"{left} ~ {_side_text(side)}"


def _with_dot(items: Sequence[Item], meaning: Sequence[Item]) -> list[Item]:
    return [part for item in items for part in (meaning if item == "." else [item])]


def _filled(items: Sequence[Item], old: Side) -> Side:
    """The new side: operators act on the old fixed terms, and its intercept, offsets and bars carry over."""
    side = Side(offsets=list(old.offsets), bars=list(old.bars))
    side.change(() in old.terms, ["1"])
    fixed = read_items("(" + " + ".join(_term_text(term) for term in old.terms if term) + ")")
    for plus, summand in summands(items):
        if "." in summand and not any(old.terms):
            if len(summand) == 1:
                continue
            raise FormulaError(f"The dot in {items_text(summand)!r} stands for no fixed terms. Remove it.")
        before = _side_text(side)
        side.change(plus, _with_dot(summand, fixed))
        if not plus and _side_text(side) == before and summand[0] not in ("0", "1"):
            raise FormulaError(f"Cannot remove {items_text(summand)}: the terms are {before}.")
    side.bars = list({bar.meaning: bar for bar in side.bars}.values())
    return side


def _term_text(term: FormulaTerm) -> str:
    return ":".join(map(item_text, term))


def _sum_text(terms: Sequence[FormulaTerm]) -> str:
    parts = [_term_text(term) for term in terms if term]
    return " + ".join((parts or ["1"]) if () in terms else ["0", *parts])


def _side_text(side: Side) -> str:
    bars = [
        f"({_sum_text(bar.effects)}{'||' if bar.independent else '|'}{_term_text(bar.group)})"
        for bar in side.bars
    ]
    return " + ".join([_sum_text(side.terms), *map(item_text, side.offsets), *bars])
