"""Text that can be printed on a stream that has no Greek letters, as is common on Windows."""

import locale
import re
import sys
import unicodedata

# In order. Σ is a sum where a term follows its index, and otherwise a covariance matrix.
_SPELLINGS = {
    r"√(\d+)": r"sqrt(\1)",
    "√": "sqrt",
    r"Σ(?=_\w \w|_\w √)": "sum",
    "Π(?=_)": "product",
    "σμ": "sigma_mu",
    "λ": "lambda",
    "⁻¹": "^-1",
    "²": "^2",
    "½": "1/2",
    "[·×]": "*",
    "≤": "<=",
    "≥": ">=",
    "∝": "is proportional to",
}


def printable(text: str) -> str:
    """`text` with escapes for what standard output, or a file from `open`, cannot encode."""
    for encoding in getattr(sys.stdout, "encoding", None), locale.getpreferredencoding(False):
        if isinstance(encoding, str):
            text = text.encode(encoding, "backslashreplace").decode(encoding)
    return text


def printable_formula(formula: str) -> str:
    """`formula` as it is if that can be printed, and otherwise with its symbols spelled out."""
    if printable(formula) == formula:
        return formula
    for symbol, spelling in _SPELLINGS.items():
        formula = re.sub(symbol, spelling, formula)
    return printable(re.sub("[Α-ΡΣ-Ωα-ω]", _letter_name, formula))


def _letter_name(letter: re.Match[str]) -> str:
    name = unicodedata.name(letter[0]).split()[-1]
    return name.title() if letter[0].isupper() else name.lower()
