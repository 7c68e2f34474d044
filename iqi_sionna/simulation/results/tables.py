"""Results as rows and as CSV."""

import csv
import io
import json
import math
from typing import Any

from iqi_sionna.simulation.results.points import SNR_AXES, Point
from iqi_sionna.simulation.results.result import Result

# An experiment's settings of these names are columns already. Of `sweep`'s `over`, they are not.
_OWN_COLUMNS = {"receiver", "sampling", *SNR_AXES}
_EXPERIMENT_COLUMNS = {*_OWN_COLUMNS, "tx_irr_db", "rx_irr_db"}


def rows(result: Result) -> list[dict[str, Any]]:
    """Return the lines of the result's CSV file, as `pandas.DataFrame` takes them.

    Args:
        result: of `run`, `sweep` or `load_result`.

    >>> from iqi_sionna.simulation import Experiment, run
    >>> study = Experiment(link={"blocks": 2, "warmup_blocks": 0, "snr_db": 5}, stop={"frames": 8})
    >>> list(rows(run(study))[0])[:5]
    ['receiver', 'snr_db', 'ber', 'ber_low', 'ber_high']
    """
    if result.learning_curves:
        return _learning_curve_rows(result)
    points = [point for point in result.points if point.frames]
    names = dict.fromkeys(name for point in result.points for name in point.settings)
    varying = [
        name
        for name in names
        if name == result.axis
        or any(p.settings.get(name) != result.points[0].settings.get(name) for p in result.points)
    ]
    formulas = dict.fromkeys(formula for point in points for formula in point.theory)
    is_weighted = any(point.tally.weighted_bits for point in points)

    def row(point: Point) -> dict[str, Any]:
        first = _measurements(point) | (_sampling(point) if is_weighted else {})
        theory = {f"theory_{x.replace('-', '_')}": _number(point.theory.get(x)) for x in formulas}
        last = point.mixers | theory
        same = first.keys() & (_OWN_COLUMNS if "link" in point.settings else _EXPERIMENT_COLUMNS)
        settings = {
            f"setting_{name}" if name in first or name in last else name: point.settings.get(name)
            for name in varying
            if name not in same
        }
        return first | settings | last

    return [row(point) for point in points]


def _number(value: Any) -> float | None:
    return value if isinstance(value, float) else None


def irr_text(irrs_db: list[float | None]) -> str:
    """Return the IRR of each antenna, with `inf` for a perfect mixer."""
    return "/".join("inf" if irr is None else f"{irr:.2f}" for irr in irrs_db)


def _measurements(point: Point) -> dict[str, Any]:
    info = point.info
    assert info is not None

    def spread(name: str, values: tuple[float, ...], scale: float = 1) -> dict[str, float]:
        return {name + end: x * scale for end, x in zip(("", "_low", "_high"), values, strict=True)}

    return {
        "receiver": point.settings.get("receiver", point.label),
        "snr_db": info.snr_db,
        **spread("ber", point.ber),
        "bit_errors": point.bit_errors,
        "bits": point.bits,
        "frames": point.frames,
        "stopped": point.stopped,
        "label": point.label,
        "ebno_db": info.ebno_db,
        **spread("bler", point.bler),
        "block_errors": point.tally.blocks.total,
        "blocks_counted": point.frames * info.blocks_per_frame,
        **spread("throughput_mbps", point.throughput, 1e-6),
        "tx_irr_db": _irr(point.tx_irr_db),
        "rx_irr_db": _irr(point.rx_irr_db),
        "bits_per_block": point.bits_per_block,
        "domain_used": info.system.domain if info.system else None,
        "blocks_between_pilots": info.system.pilot_spacing if info.system else None,
    }


def _sampling(point: Point) -> dict[str, Any]:
    weighted, frames = point.tally.weighted_bits, point.frames
    return {
        "sampling": "deep-fades" if weighted else "plain",
        "effective_frames": point.effective_frames,
        "equivalent_plain_frames": weighted.plain_frames(frames) if weighted else frames,
    }


def _irr(irrs_db: list[float | None]) -> float | str:
    return (irrs_db[0] or math.inf) if len(irrs_db) == 1 else irr_text(irrs_db)


def _learning_curve_rows(result: Result) -> list[dict[str, Any]]:
    table: dict[tuple[str, int], dict[str, Any]] = {}
    for curve in result.learning_curves:
        for name, percentiles in curve.percentiles.items():
            column = name if name.endswith("_db") else f"{name}_error"
            for block, values in enumerate(zip(*percentiles, strict=True), 1):
                row = table.setdefault((curve.label, block), {"label": curve.label})
                row["block"] = block
                row.update({f"{column}_p{n}": x for n, x in zip((10, 50, 90), values, strict=True)})
    return list(table.values())


def csv_text(result: Result) -> str:
    """Return the text of `ber.csv`, or of `estimates.csv`."""
    table = rows(result)
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in table for name in row)))
    writer.writerow({name: _cell(name) for name in writer.fieldnames})
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in table)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.15g}"
    if isinstance(value, dict | list):
        return json.dumps(value)
    # A spreadsheet would run text that starts like a formula.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
