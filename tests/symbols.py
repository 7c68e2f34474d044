"""Finds the symbols in a page's maths."""

import re

MATHS = re.compile(r"(?<=```math\n).*?(?=```)|\$[^$]+\$", re.DOTALL)
_GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|vartheta|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|"
    "phi|chi|psi|omega|ell|Gamma|Delta|Theta|Lambda|Xi|Phi|Psi|Omega"
)
_SUBSCRIPT = r"_(?:\\text\{[^}]*\}|\{[^}]*\}|\\[A-Za-z]+|\w)"
# The first alternatives match what is no symbol, so that the last does not look inside it.
TOKEN = re.compile(
    r"\\(?:text|mathrm|mathtt|mathbf|begin|end|tag)\{[^}]*\}|e(?=\^[{x])|"
    rf"(?P<symbol>(?:\\mathcal [A-Z]|\\(?:{_GREEK})(?![A-Za-z])|[A-Za-z])(?:{_SUBSCRIPT})?)|"
    r"\\[A-Za-z]+"
)


def symbols_in(text):
    """Each with its subscript, unless that only names a block."""
    found = (x["symbol"] for maths in MATHS.findall(text) for x in TOKEN.finditer(maths))
    return {re.sub(r"(?<=[A-Z])_(k|\{k-1\})$", "", symbol) for symbol in found if symbol}
