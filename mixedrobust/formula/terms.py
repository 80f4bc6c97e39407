"""Term algebra: formulaic expands `a*b`, `a/b` and `(a + b)^2`, once their size is known to be sane."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

from mixedrobust.errors import FormulaError
from mixedrobust.formula.expression import Expression, read_expression
from mixedrobust.formula.limits import MAX_EXPANSION, MAX_ORDER
from mixedrobust.formula.tokens import closing, is_name, is_number, outer_positions, tokenize

Item: TypeAlias = Expression | str
Term: TypeAlias = tuple[Expression, ...]  # the intercept is the empty term

_OPERATORS = ("+", "-", "*", "/", ":", "^", "**", "%in%", "(", ")")
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_R_PACKAGES = ("base", "stats", "splines", "lme4")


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
        elif token in _R_PACKAGES and tokens[end : end + 2] == [":", ":"]:
            end += 2
        elif is_name(token) and token != ".":
            end = _end_of_variable(tokens, end)
            items.append(read_expression("".join(tokens[start:end])))
        elif not token.isspace():
            items.append(token)
        start = end
    return items


def _is_condition(tokens: list[str]) -> bool:
    """As in R, `(age > 10)` is a variable without I()."""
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
    """R allows `log (x)`, but in `x (1|g)` a plus is missing."""
    return tokens[start : start + 1] == ["("] and not {"|", "||"} & {*tokens[start : closing(tokens, start)]}


def item_text(item: Item) -> str:
    if isinstance(item, str):
        return item
    return item.source if read_items(item.source) == [item] else f"{{{item.source}}}"


def items_text(items: Sequence[Item]) -> str:
    return " ".join(map(item_text, items)).replace("( ", "(").replace(" )", ")")


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term) or "Intercept"


def expand(items: Sequence[Item]) -> list[Term]:
    """The terms that the operators in `items` generate, in formulaic's order."""
    if len(items) == 1 and isinstance(items[0], Expression):
        return [(items[0],)]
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


@lru_cache(maxsize=256)
def _expand_skeleton(skeleton: str) -> tuple[tuple[int, ...], ...]:
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(include_intercept=False)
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
