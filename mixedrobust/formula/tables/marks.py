"""What laboratories and statistical programs write in place of a number: `<50`, `BLQ`, `.a`."""

import re
from collections.abc import Iterable

_NUMBER = r"[-+−]?(?:[0-9]+(?:[.,][0-9]+)*\.?|[.,][0-9]+)(?:e[-+]?[0-9]+)?"
_BELOW, _ABOVE = "<=|=<|[<≤⩽＜]", ">=|=>|[>≥⩾＞]"
_LIMIT_NAME = r"[lu]?lo[dq]|[lu]lq|m?dl|ql|rl"
_OUT_OF_RANGE = (
    rf"[ab]?(?:{_LIMIT_NAME})|[ab]lq|n\.?/?[dq]\.?|tntc|tftc|trace|oor ?[<>]?|undetect(?:ed|able)"
    r"|undetermined|(?:not|non|none)[ -]?(?:detect|quantifi)\w*|(?:below|above) .*(?:limit|detection|range)"
    rf"|(?:below|above) (?:{_LIMIT_NAME})"
)
_MISSING = r"\.[a-z_]?|n\.?/?a\.?|nan|null|missing|#n/a|[-–—?*]+"
_MARK = re.compile(
    rf"(?:{_BELOW}|{_ABOVE})\s*(?:{_NUMBER}.*|{_LIMIT_NAME})|[~≈]\s*{_NUMBER}|{_NUMBER}\s*[*+†]+"
    rf"|(?:{_OUT_OF_RANGE})(?:\s*[(<>].*)?|{_MISSING}",
    re.IGNORECASE,
)
_PLAIN = re.compile(_NUMBER, re.IGNORECASE)
_SIGNED = re.compile(rf"\s*(?:(?P<below>{_BELOW})|(?P<above>{_ABOVE})|=)?\s*(?P<rest>.*?)\s*", re.DOTALL)


def is_mark(text: str) -> bool:
    """Whether the text stands for a measurement that is beyond a limit, flagged or missing."""
    return _MARK.fullmatch(text.strip()) is not None


def marks_among_numbers(labels: Iterable[object]) -> list[str]:
    """The marks among a column's distinct labels, if it has numbers too and the two make up most of it.

    So `0`, `10` and `placebo` have none, and neither have the classes `<18`, `18-65` and `>65`.
    """
    texts = [str(label).strip() for label in labels]
    words = [text for text in texts if not _PLAIN.fullmatch(text)]
    if len(words) == len(texts):
        return []
    marks = [word for word in words if is_mark(word)]
    return marks if 2 * (len(words) - len(marks)) < len(texts) else []


def split_limit(text: str) -> tuple[int, str]:
    """−1 for `<0.5`, 1 for `>0.5` and 0 for anything else; and the text without that sign."""
    match = _SIGNED.fullmatch(text)
    assert match is not None
    return -1 if match["below"] else 1 if match["above"] else 0, match["rest"]
