"""Writing a picture of a recording."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from iqi_sionna._support.files import replacing
from iqi_sionna._support.plots import PLAIN_TEXT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOUR, GREY = "#0072B2", "#999999"


@contextmanager
def drawing(path: Path, inches: tuple[float, float]) -> Iterator["Figure"]:
    """Give a figure, and save it afterwards in the format of the path's suffix."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(PLAIN_TEXT):
        figure = Figure(figsize=inches, layout="constrained")
        yield figure
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
