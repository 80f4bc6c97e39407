"""Text made safe for pdfLaTeX, with no packages beyond booktabs."""

import itertools
import unicodedata

from mixedrobust.errors import printable

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_OPERATORS = {
    "−∞≤≥≠≈×±→√·µ~": r"- \infty \leq \geq \neq \approx \times \pm \to \surd \cdot \mu \sim",
    "ςο½<>|": r"\varsigma o 1/2 < > |",
    "⩽⩾÷∓←↑↓↔⇒∆∑∂∈≡∝′″¼¾": r"\leq \geq \div \mp \gets \uparrow \downarrow \leftrightarrow \Rightarrow \Delta "
    r"\sum \partial \in \equiv \propto {}' {}'' 1/4 3/4",
}


def _greek_command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.title() if letter.isupper() else name.lower())


_MATHEMATICS = {
    **{letter: _greek_command(letter) for letter in _GREEK},
    **{
        s: code
        for symbols, codes in _OPERATORS.items()
        for s, code in zip(symbols, codes.split(), strict=True)
    },
    **{mark: f"{{}}^{sign}" for mark, sign in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿ", "0123456789+-n", strict=True)},
    **{mark: f"{{}}_{sign}" for mark, sign in zip("₀₁₂₃₄₅₆₇₈₉₊₋", "0123456789+-", strict=True)},
}
_REPLACEMENTS = {
    **{symbol: rf"\ensuremath{{{code}}}" for symbol, code in _MATHEMATICS.items()},
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    # After the \\ that ends a row, these would be read as its arguments.
    **{symbol: "{" + symbol + "}" for symbol in "[]*"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ‐‑", "ABEZHIKMNOPTX--", strict=True)),
    # LaTeX reads these itself.
    **{symbol: symbol for symbol in "ßæÆœŒøØłŁı¡¿–—‘’“”…°§¶†‡•£€¥©®™‰"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "\n": " ",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327",
        "`'^~=u.\"rHvdcc",
        strict=True,
    )
)
# Letters of LaTeX's T1 fonts that its default fonts lack.
_IN_T1 = "ąĄęĘįĮųŲðÐþÞđĐŋŊ«»‹›„‚"


def escape_latex(text: str) -> str:
    """LaTeX that prints `text` and does nothing else."""
    symbols = unicodedata.normalize("NFC", printable(text))
    return "".join(
        _by_engine("".join(run)) if lacking else "".join(_command(symbol) or "" for symbol in run)
        for lacking, run in itertools.groupby(symbols, lambda symbol: _command(symbol) is None)
    )


def _command(symbol: str) -> str | None:
    """What prints the symbol in every engine, if anything does."""
    if symbol in _REPLACEMENTS or symbol.isascii():
        return _REPLACEMENTS.get(symbol, symbol)
    if symbol.isspace():
        return "~"
    letter, *accents = list(unicodedata.normalize("NFD", symbol))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        accent = _ACCENTS[accents[0]]
        return "\\" + accent + "{" + ("\\i" if letter == "i" and accent not in "cd" else letter) + "}"
    return None


def _by_engine(symbols: str) -> str:
    """The symbols for an engine that knows Unicode, and for pdfLaTeX a stand-in that keeps labels apart."""
    return rf"\ifdefined\Umathcode {symbols}\else {''.join(map(_stand_in, symbols))}\fi{{}}"


def _stand_in(symbol: str) -> str:
    if symbol in _IN_T1:
        return rf"{{\fontencoding{{T1}}\selectfont {symbol}}}"
    name = unicodedata.name(symbol, "").lower() if unicodedata.category(symbol).startswith("S") else ""
    return f"{{[}}{name or f'U+{ord(symbol):04X}'}{{]}}"
