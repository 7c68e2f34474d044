"""From a burst's samples to its grid, following the sample clock and the carrier."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.special import stdtrit

from iqi_sionna.estimation.circularity import MIN_SAMPLES, Samples, read_blocks
from iqi_sionna.estimation.shift import estimate_about
from iqi_sionna.estimation.shift_search import find_shift
from iqi_sionna.recordings.bursts.acquisition import Start
from iqi_sionna.recordings.bursts.burst import Burst
from iqi_sionna.recordings.bursts.prefix import SEGMENT, prefixes
from iqi_sionna.recordings.files.recording import Progress, Recording, pieces
from iqi_sionna.recordings.mixer.canceller import Canceller, Removal

# The segments over which timing and carrier are smoothed. More keep out more of the fading, which
# moves both; fewer follow a drifting oscillator better.
TIMING_SEGMENTS, CARRIER_SEGMENTS = 60, 16
# A usual error of a clock. Higher trusts a short burst's drift more; lower takes in less fading.
USUAL_CLOCK_ERROR = 25e-6
# A mirror within this many subcarriers of the burst's centre is the sender's own.
SENDERS_MIRROR = 0.05


class Demodulator:
    """Measures the burst in two passes, and then gives any of its blocks.

    `shift` is that of the band, in cycles per sample. By default each channel shows its own.
    """

    def __init__(
        self,
        recording: Recording,
        burst: Burst,
        start: Start,
        progress: Progress,
        shift: float | None = None,
    ) -> None:
        self._recording, self._burst, self._start = recording, burst, start
        length = burst.symbol_length
        self.first_sample = max(start.sample - burst.cyclic_prefix, 0)
        self.end_sample = min(start.sample + 2 * (burst.blocks + 1) * length, recording.count)
        if (count := self.end_sample - self.first_sample) < MIN_SAMPLES:
            raise ValueError("it ends right where the burst starts: record for longer")
        self.mixers, self.shifts, sender = [], [], start.offset / burst.fft_size

        def is_possible(centre: float) -> bool:
            return abs(centre - sender) * burst.fft_size > SENDERS_MIRROR

        for channel in range(recording.channels):
            read = recording.reader(channel, self.first_sample, count, progress)
            blocks = read_blocks(read, count)
            centre = find_shift(read, blocks, is_possible=is_possible) if shift is None else shift
            turns = 2 * abs(sender - centre) * count
            self.mixers.append(estimate_about(read, count, centre, turns, blocks))
            self.shifts.append(centre)
        removals = [
            Removal(mixer.dc, mixer.coefficients, mixer.turn, centre)
            for mixer, centre in zip(self.mixers, self.shifts, strict=True)
        ]
        self._canceller = Canceller(recording, removals, self.first_sample)
        self._drift, self._offset, self.prefix_correlation = self._follow(progress)
        self._centres = (np.arange(len(self._drift)) + 0.5) * SEGMENT
        rate = self._offset * SEGMENT * length / burst.fft_size
        self._turns = np.cumsum(rate) - rate / 2
        # Blocks that were recorded to their end, with the reference. A last sample or two may lack.
        ends = self._windows(np.arange(1, 2 * (burst.blocks + 1), 2)) + burst.fft_size
        self.num_blocks = int(np.sum(ends <= recording.count + 2))

    @property
    def cfo_hz(self) -> float:
        return float(np.mean(self._offset) * self._burst.sample_rate / self._burst.fft_size)

    def grid(self, first: int, count: int, keep_image: bool = False) -> Samples:
        """`[channel, symbol, fft_size]`, centred, of `count` blocks from block `first`."""
        size, symbols = self._burst.fft_size, np.arange(2 * first, 2 * (first + count))
        times = self._windows(symbols)
        starts = np.rint(times).astype(int)
        y = self._cleaned(starts[0], starts[-1] - starts[0] + size, keep_image)
        rate = np.interp(symbols, self._centres, self._offset)[:, None] / size
        turns = self._continued(
            symbols, self._turns, self._offset * self._burst.symbol_length / size
        )
        # The drift adds samples, over which the carrier turns too.
        nominal = self._start.sample + symbols * self._burst.symbol_length
        turns = turns[:, None] + rate * ((starts - nominal)[:, None] + np.arange(size))
        windows = y[:, starts[:, None] - starts[0] + np.arange(size)] * np.exp(-2j * np.pi * turns)
        # A window moves by whole samples, and the rest is a phase over the subcarriers.
        rest = np.exp(2j * np.pi * np.outer(times - starts, np.fft.fftfreq(size)))
        return np.fft.fftshift(np.fft.fft(windows, norm="ortho") * rest, axes=-1)

    def _cleaned(self, start: int, length: int, keep_image: bool = False) -> Samples:
        """Without DC and RX image, and at a power near 1."""
        y = self._canceller.read(start, length, keep_image).astype(complex)
        return y / np.mean([mixer.power for mixer in self.mixers]) ** 0.5

    def _follow(self, progress: Progress) -> tuple[Any, Any, float]:
        """Each segment's drift and carrier offset, and the mean cyclic-prefix correlation."""
        burst, length = self._burst, self._burst.symbol_length
        drift, offset, rows = 0.0, self._start.offset, []
        segments = pieces(
            self._start.sample, self.end_sample, SEGMENT * length, "Following", progress
        )
        for first, count in segments:
            symbols = max(count // length - 1, 1)
            found = prefixes(self._cleaned(first, symbols * length + burst.fft_size), burst)
            # Each is known only within a symbol or a subcarrier, so it is taken near the last.
            step = (found.centre - drift + length / 2) % length - length / 2
            margin = (found.place - found.centre + length / 2) % length - length / 2
            change = (found.fraction - offset + 0.5) % 1 - 0.5
            weight = symbols / SEGMENT if found.is_ofdm else 1e-9
            rows.append((drift + step, margin, offset + change, found.correlation, weight))
            drift, offset = drift + weight * step / 2, offset + weight * change / 2
        drifts, margins, offsets, correlations, weights = np.transpose(rows)
        usual_slope = USUAL_CLOCK_ERROR * SEGMENT * length
        # By how much the receiver's sample clock is faster, with half of its 95 % interval.
        self.clock_ppm = [x * 1e6 / (SEGMENT * length) for x in _slope(drifts, weights)]
        margin = _smoothed(margins, weights, TIMING_SEGMENTS, 1e-9)
        return (
            _smoothed(drifts, weights, TIMING_SEGMENTS, usual_slope) + margin,
            _smoothed(offsets, weights, CARRIER_SEGMENTS, 1e-9),
            float(np.average(correlations, weights=weights)),
        )

    def _windows(self, symbols: NDArray[Any]) -> NDArray[Any]:
        slopes = np.gradient(self._drift) / SEGMENT if len(self._drift) > 1 else np.zeros(1)
        drift = self._continued(symbols, self._drift, slopes)
        return self._start.sample + symbols * self._burst.symbol_length + drift

    def _continued(self, symbols: NDArray[Any], values: Any, slopes: Any) -> NDArray[Any]:
        """`values` between the segments' centres, and straight on beyond the first and last."""
        before, after = (
            np.minimum(symbols - self._centres[0], 0),
            np.maximum(symbols - self._centres[-1], 0),
        )
        return np.interp(symbols, self._centres, values) + before * slopes[0] + after * slopes[-1]


def _slope(values: Any, weights: Any) -> tuple[float, float]:
    """That of a line through all values, and half of its 95 % interval."""
    t = np.arange(len(values)) - np.average(np.arange(len(values)), weights=weights)
    spread, values = weights @ t**2 + 1e-12, values - np.average(values, weights=weights)
    slope, freedom = weights @ (t * values) / spread, max(weights.sum() - 2, 1)
    # With few segments, their scatter says little: it is about a sample.
    variance = (1 + weights @ (values - slope * t) ** 2) / freedom
    return float(slope), float(stdtrit(freedom, 0.975) * (variance / spread) ** 0.5)


def _smoothed(values: Any, weights: Any, width: float, usual_slope: float) -> Any:
    """A line through each value's neighbours, whose slope is drawn to 0 where they say little."""
    t = np.arange(len(values), dtype=float)

    def near(x: Any) -> Any:
        return gaussian_filter1d(weights * x, width, mode="constant") * width * (2 * np.pi) ** 0.5

    total = near(1.0)
    centre, mean = near(t) / total, near(values) / total
    spread = np.maximum(near(t * t) - total * centre**2, 0) + usual_slope**-2
    return mean + (near(t * values) - total * centre * mean) / spread * (t - centre)
