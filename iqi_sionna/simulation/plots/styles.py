"""How a plot looks: on a screen, or in one column of a paper."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from iqi_sionna.simulation.plots.curves import Curve


class Style(NamedTuple):
    # Matplotlib's settings.
    settings: dict[str, Any]
    colours: tuple[str, ...]
    lines: tuple[Any, ...]
    marker_size: float
    line_width: float
    is_column: bool = False

    def looks(self, curves: Iterable[Curve]) -> dict[str, dict[str, Any]]:
        """Give each label a colour. Where all come in the same variants, the marker tells those."""
        parts = {c.label: (c.label.removesuffix(c.variant), c.variant) for c in curves}
        stems, variants = (list(dict.fromkeys(x[i] for x in parts.values())) for i in (0, 1))
        is_grid = len(variants) > 1 and len(stems) > 1
        looks = {}
        for number, (label, (stem, variant)) in enumerate(parts.items()):
            first, second = (
                (stems.index(stem), variants.index(variant)) if is_grid else [number] * 2
            )
            # Without colour, the marker has to tell the curve, and the line its variant.
            marker, line = (first, second) if self.is_column else (second, 0)
            looks[label] = {
                "color": self.colours[first % len(self.colours)],
                "marker": _MARKERS[marker % len(_MARKERS)],
                "linestyle": self.lines[line % len(self.lines)],
                "markersize": self.marker_size,
                "lw": self.line_width,
                # Open markers of different shapes stay visible where curves coincide.
                **({"markerfacecolor": "none"} if marker % 2 or not is_grid else {}),
            }
        return looks


_MARKERS = "osD^x+p"
STYLES = {
    "screen": Style(
        {"legend.fontsize": 8, "figure.titlesize": 11, "axes.titlesize": 10},
        # Okabe and Ito's, which readers with a colour deficiency can tell apart, and two more.
        ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9", "#7B3294"),
        ("-",),
        marker_size=6,
        line_width=1.3,
    ),
    "ieee": Style(
        {
            "font.family": ["STIXGeneral", "DejaVu Serif"],
            "mathtext.fontset": "stix",
            "font.size": 8,
            "figure.titlesize": 8,
            "axes.titlesize": 8,
            "axes.linewidth": 0.5,
            "grid.linewidth": 0.4,
            "lines.markeredgewidth": 0.6,
        },
        ("#000000", "#666666"),
        ("-", (0, (4, 1.5)), (0, (5, 1.5, 1, 1.5))),
        marker_size=4,
        line_width=0.8,
        is_column=True,
    ),
}
