"""The time to a precision of 10 % with deep fades, against plain draws, past start-up.

Plain draws would take days for some of these. Their time is that of a frame, measured here, times
the frames that their variance asks for, which the weighted frames estimate.
"""

import time
import warnings
from typing import Any

from iqi_sionna.simulation import Experiment, Point, Result, run

SEVERE = {"tx_iqi": "severe", "rx_iqi": "severe"}
FAST = {"channel": "itu-va", "speed_kmh": 200, "domain": "frequency"}
CASES: dict[str, dict[str, Any]] = {
    "differential at 1e-7": {"snr_db": 40.4},
    "wl at rest, 40 dB": {"receiver": "wl", "snr_db": 40, **SEVERE},
    "pair at rest, 40 dB": {"receiver": "pair", "snr_db": 40, **SEVERE},
    "differential at 200 km/h, 40 dB": {"snr_db": 40, **FAST},
    "wl at 200 km/h, 40 dB": {"receiver": "wl", "snr_db": 40, **SEVERE, **FAST},
    "pair at 200 km/h, 30 dB": {"receiver": "pair", "snr_db": 30, **SEVERE, **FAST},
}
PRECISION = 0.1


def timed(link: dict[str, Any], **stop: Any) -> tuple[Point, float]:
    """A point, and the seconds that each of its frames took after the first quarter."""
    log: list[tuple[float, int]] = []

    def note(result: Result) -> None:
        log.append((time.perf_counter(), result.points[0].frames))

    (point,) = run(Experiment(link=link, stop=stop), progress=note).points
    (start, first), (end, last) = next(x for x in log if x[1] > point.frames / 4), log[-1]
    return point, (end - start) / (last - first)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, link in CASES.items():
        point, each = timed({**link, "sampling": "deep-fades"}, max_frames=20_000)
        _, each_plain = timed(link, frames=1500)
        weighted, width = point.tally.weighted_bits, point.width("ber")
        # A point that has missed the precision is scaled to it.
        seconds = each * point.frames * max(width / PRECISION, 1) ** 2
        spread = point.frames * weighted.plain_squares / weighted.total**2 - 1
        plain_seconds = each_plain * spread * (1.96 / PRECISION) ** 2
        print(
            f"{name:32} BER {point.ber.value:.1e} to {width:.0%} from {point.frames} frames: "
            f"{seconds:.1f} s against {plain_seconds:,.0f} s, "
            f"{plain_seconds / seconds:,.1f} times less",
            flush=True,
        )
