"""A hook for MkDocs that typesets TeX as MathML, which browsers draw without a script or a network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# What the arithmatex extension makes of $...$ and $$...$$.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)


def on_page_content(page_html: str, /, **_: Any) -> str:
    return _FORMULA.sub(_typeset, page_html)


def _typeset(formula: re.Match[str]) -> str:
    tex = html.unescape(formula[2])
    if formula[1] == "span":
        return convert(tex)
    return f'<div style="overflow: auto hidden; padding: 0.3em 0">{convert(tex, display="block")}</div>'
