"""A Matplotlib figure that a notebook shows, though `pyplot` was never imported."""

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# Users' text is never parsed as mathematics.
PLAIN_TEXT: Any = {"text.parse_math": False, "text.usetex": False}


class NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        with matplotlib.rc_context(PLAIN_TEXT):
            self.savefig(image, format="png")
        return image.getvalue()
