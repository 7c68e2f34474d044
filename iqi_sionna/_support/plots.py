"""Matplotlib's settings for every figure."""

from typing import Any

# Users' text is never parsed as mathematics. Publishers refuse Type 3 fonts, which are the default.
PLAIN_TEXT: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
}
