"""Text made safe for pdfLaTeX, with no packages beyond booktabs."""

import unicodedata

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_OPERATORS = r"- \infty \leq \geq \neq \approx \times \pm \to \surd \cdot \mu \sim \varsigma o 1/2 < > |"


def _greek_command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.title() if letter.isupper() else name.lower())


_MATHEMATICS = {
    **{letter: _greek_command(letter) for letter in _GREEK},
    **dict(zip("−∞≤≥≠≈×±→√·µ~ςο½<>|", _OPERATORS.split(), strict=True)),
    **{mark: f"{{}}^{digit}" for digit, mark in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{mark: f"{{}}_{digit}" for digit, mark in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
_REPLACEMENTS = {
    **{symbol: rf"\ensuremath{{{code}}}" for symbol, code in _MATHEMATICS.items()},
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    # After the \\ that ends a row, these would be read as its arguments.
    **{symbol: "{" + symbol + "}" for symbol in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
}


def escape_latex(text: str) -> str:
    """LaTeX that prints `text` and does nothing else."""
    return "".join(_REPLACEMENTS.get(symbol, symbol) for symbol in unicodedata.normalize("NFC", text))
