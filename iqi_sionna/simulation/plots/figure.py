"""A Matplotlib figure that keeps its settings when it is saved, and that a notebook shows."""

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from iqi_sionna._support.plots import PLAIN_TEXT


class NotebookFigure(Figure):
    settings: Any = PLAIN_TEXT

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context(self.settings):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()
