"""Tell a real change in a page from the rounding and layout that vary between machines and libraries."""

import re
from collections.abc import Iterator
from decimal import Decimal
from itertools import zip_longest

_OUTPUT = re.compile(r"^```text\n(.*?)^```$", re.M | re.S)
_NUMBER = r"-?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d*)?(?:e[-+]?\d+)?"
_TOKEN = re.compile(rf"(?P<number>{_NUMBER})|[^\W\d]+|\S")
# What pandas 2 and 3, or NumPy 1 and 2, print differently for the same values.
_DTYPE = re.compile(r"dtype(?:: |=)'?\w+'?|np\.(?:float|int|str_)\d*\(([^()]*)\)")
_RELATIVE = Decimal("0.005")
_NEGLIGIBLE = Decimal("1e-8")
_TINY = Decimal("0.001")


def drift(stored: str, fresh: str) -> str | None:
    """The first real difference between two versions of a page, or None.

    Words must be the same. In output blocks, numbers may differ by 0.5% and by one in the last decimal. A
    tiny p-value magnifies any change in its statistic, so numbers below 0.001 may also differ by 1% of their
    log.
    """
    for old, new in zip_longest(_tokens(stored), _tokens(fresh), fillvalue=("", None, "(the end)")):
        if old[0] != new[0] and not _close(old[1], new[1]):
            return f"{old[0]!r} became {new[0]!r}\n  stored: {old[2]}\n  now:    {new[2]}"
    return None


def _tokens(page: str) -> Iterator[tuple[str, Decimal | None, str]]:
    """Each word, its value if it is a printed number, and its line."""
    for position, part in enumerate(_OUTPUT.split(page)):
        is_output = position % 2 == 1
        for line in part.splitlines():
            for token in _TOKEN.finditer(_DTYPE.sub(r"\1", line) if is_output else line):
                number = Decimal(token[0].replace(",", "")) if is_output and token["number"] else None
                yield token[0], number, line


def _close(old: Decimal | None, new: Decimal | None) -> bool:
    if old is None or new is None:
        return False
    if 0 < old < _TINY and new > 0 and abs((new / old).ln()) <= -2 * _RELATIVE * old.ln():
        return True
    allowed = _RELATIVE * abs(old) + min(_last_decimal(old), _last_decimal(new)) + _NEGLIGIBLE
    return abs(old - new) <= allowed


def _last_decimal(number: Decimal) -> Decimal:
    """Zero for a whole number, which is usually a count."""
    exponent = int(number.as_tuple().exponent)
    return Decimal(10) ** exponent if exponent else Decimal(0)
