"""Follows the phase that all subcarriers of a symbol share, from decisions.

Each subcarrier's direct and image path are tracked by LMS, so that the TX image does not count as
noise. A common phase cannot pass for other data, since it rotates each block about another axis.
"""

import math
from functools import partial
from typing import Any, NamedTuple

from keras import ops

from iqi_sionna._support.backend import Tensor, compiled, constant, materialize, scan
from iqi_sionna.layers.core.alamouti import (
    ENTRY,
    TINY,
    Quaternion,
    band_sum,
    off_zero,
    sum_antennas,
)
from iqi_sionna.layers.core.recurrent import Compensator

# Rounds of deciding and measuring. More follow a wider line, and take longer.
ROUNDS = 4
# The early rounds overshoot by this share. Higher reaches a large step sooner; lower a small one.
BOOST = 0.5
# Of the mean squares that set the gains. Higher gives a steadier gain; lower follows a change.
MEMORY = 0.99
# A measurement counts as real beyond this many times its error. Higher leaves a steady oscillator
# alone in faster fading; lower follows phase noise at lower SNR.
SIGNIFICANCE = 4.0
# The band is halved into stripes of this many subcarriers. Wider counts more of the channel's own
# motion as error; narrower gives halves of more equal power.
STRIPE = 6


class Scatter(NamedTuple):
    """Mean squares of a measurement and of its error."""

    measured: Tensor
    error: Tensor

    def plus(self, measured: Tensor, error: Tensor) -> "Scatter":
        """With the squares of a block's symbols."""
        new = zip(self, (measured, error), strict=True)
        return Scatter(*(materialize(MEMORY * old + ops.sum(x, ENTRY, True)) for old, x in new))

    @property
    def share(self) -> Tensor:
        """The error's, of what is measured."""
        return ops.minimum((self.error + TINY) / off_zero(self.measured), 1)

    @property
    def gain(self) -> Tensor:
        """Wiener's, and 0 where the measurement is not significant."""
        return materialize((1 - self.share) * ops.relu(1 - (SIGNIFICANCE * self.share) ** 2))


class Track(NamedTuple):
    direct: Quaternion
    image: Quaternion
    phase: Tensor
    phase_scatter: Scatter
    # Of the step between a block's two symbols: in phase, and in amplitude.
    jitter: Scatter
    slope: Scatter
    # The real and imaginary part of what `gamma_r` still lacks.
    rx_image: tuple[Tensor, ...]
    # What a subclass tracks besides.
    extra: Any = ()


class Fit(NamedTuple):
    """A block's symbols, and what they bring over each path."""

    symbols: Quaternion
    direct: Quaternion
    image: Quaternion


class CommonPhaseTracker(Compensator):
    """A subclass knows the waveform: it gives `symbols`, `gain` and `updated`."""

    # The LMS step of the RX image. Higher removes the rest of it sooner; lower adds less noise.
    rx_image_step: float
    # The round whose error sets the gain.
    gauged_round: int

    def symbols(self, decided: Quaternion, index: Tensor) -> Quaternion:
        """What block `index` carries."""
        return decided

    def gain(self, track: Track) -> Tensor:
        """The share of a measured step that is taken off: 0 without phase noise."""
        raise NotImplementedError

    def updated(self, track: Track, fit: Fit, innovation: Quaternion, index: Tensor) -> Track:
        """With the next block's direct and image path, given what `fit` left unexplained."""
        raise NotImplementedError

    def fresh_state(self, block: Quaternion) -> Track:
        zero = ops.zeros_like(block.parts[..., :1, :1, :1, :1])
        each_antenna = ops.zeros_like(block.parts[..., :1, :1, :1])
        unknown = Scatter(zero, zero)
        return Track(block, block, zero, unknown, unknown, unknown, (each_antenna, each_antenna))

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: Track
    ) -> tuple[Quaternion, Track]:
        state, (outputs, _) = scan(self._step, state, (blocks, index))
        return outputs, state

    def phases(self, y: Tensor) -> Tensor:
        """What it takes off each symbol of a whole stream: radians, `[batch, num_ofdm_symbols]`."""
        blocks = self.read(ops.cast(y, self.cdtype))
        fresh, index = self._start_stream(blocks)
        _, (_, phases) = compiled(partial(scan, self._step))(fresh, (blocks, index))
        return ops.reshape(ops.swapaxes(phases, 0, 1), (-1, y.shape[3]))

    def _step(
        self, track: Track, inputs: tuple[Quaternion, Tensor]
    ) -> tuple[Track, tuple[Quaternion, Tensor]]:
        raw, index = inputs
        block = (raw + raw.bar().times_complex(*track.rx_image)).materialize()
        fit, phases, track = self._fit_phases(block, index, track)
        output = _derotated(block, phases)
        innovation = (output - fit.direct - fit.image).materialize()
        leak, slope = self._leak(
            output, (fit.direct + fit.image).materialize(), innovation, track.slope
        )
        output, innovation = (output - leak).materialize(), (innovation - leak).materialize()

        # What is left of the RX image rotates the other way, and so shows once the phase moves.
        real, imag = _correlation(innovation, _derotated(raw.bar(), phases))
        power = off_zero(band_sum(materialize(raw.norm2())))
        step = self.rx_image_step * self.gain(track) / power
        rx_image = tuple(
            materialize(ops.clip(old - step * ops.sum(band_sum(part), ENTRY, True), -0.3, 0.3))
            for old, part in zip(track.rx_image, (real, imag), strict=True)
        )
        latest = phases[..., 1:, :, :] % (2 * math.pi)
        track = self.updated(track, fit, innovation, index)
        return track._replace(phase=latest, slope=slope, rx_image=rx_image), (output, phases)

    def _fit_phases(
        self, block: Quaternion, index: Tensor, track: Track
    ) -> tuple[Fit, Tensor, Track]:
        """Decide and measure alternately. The phases are those of the block's two symbols."""
        matched, change = (
            track.direct.H.materialize(),
            ops.zeros_like(block.parts[..., :1, :, :1, :1]),
        )
        image, strength = None, sum_antennas(track.direct.norm2())
        for number in range(ROUNDS):
            derotated = _derotated(block, track.phase + change)
            metric = matched @ (derotated if image is None else (derotated - image).materialize())
            decided = self.psk.decide(metric.materialize().sum_antennas(), strength)
            symbols = self.symbols(decided, index).materialize()
            direct = (track.direct @ symbols).materialize()
            image = (track.image @ symbols.bar().materialize()).materialize()
            both = (direct + image).materialize()
            real, imag = map(sum_antennas, _correlation(derotated, both))
            total = materialize(band_sum(real))
            tangent = materialize(band_sum(imag) / off_zero(ops.abs(total)))
            measured = materialize(ops.arctan(tangent))
            if number == self.gauged_round:
                error = ops.arctan(
                    self._difference(imag - real * tangent) / off_zero(ops.abs(total))
                )
                expected = band_sum(sum_antennas(_correlation(both, both)[0]))
                amplitude = ops.sqrt(off_zero(total**2 + band_sum(imag) ** 2)) / off_zero(expected)
                track = track._replace(
                    phase_scatter=track.phase_scatter.plus((change + measured) ** 2, error**2),
                    jitter=track.jitter.plus(_jump(measured), _jump(ops.minimum(amplitude, 2))),
                )
            if number in (0, self.gauged_round):
                gain = materialize(self.gain(track))
            # Wrong decisions hide a part of a large step.
            boost = 1 if number == ROUNDS - 1 else 1 + BOOST * gain
            first, second = ops.split(change + boost * measured, 2, axis=ENTRY)
            first = gain * first
            change = materialize(
                ops.concatenate([first, first + gain * (second - first)], axis=ENTRY)
            )
        assert image is not None
        return Fit(symbols, direct, image), materialize(track.phase + change), track

    def _leak(
        self, block: Quaternion, expected: Quaternion, innovation: Quaternion, scatter: Scatter
    ) -> tuple[Quaternion, Scatter]:
        """What the phase's course within a symbol leaks between neighbours: most of the ICI.

        It is `J z(n - 1) - conj(J) z(n + 1)`, with one `J` for each symbol.
        """
        below, above = (_correlation(innovation, x) for x in self._neighbours(expected))
        parts = (
            materialize(sum_antennas(below[0] - above[0])),
            materialize(sum_antennas(below[1] + above[1])),
        )
        scale = materialize(1 / off_zero(sum_antennas(band_sum(materialize(expected.norm2())))))
        real, imag = (materialize(band_sum(part) * scale) for part in parts)
        error = sum((self._difference(part) * scale) ** 2 for part in parts)
        scatter = scatter.plus(real**2 + imag**2, error)
        real, imag = materialize(real * scatter.gain), materialize(imag * scatter.gain)
        lower, upper = self._neighbours(block)
        return (
            lower.times_complex(real, imag) - upper.times_complex(real, -imag)
        ).materialize(), scatter

    def _neighbours(self, x: Quaternion) -> tuple[Quaternion, Quaternion]:
        """`x(n - 1)` and `x(n + 1)`, which are zero on DC and the guards."""
        offsets, none = self.layout.offsets, [(0, 0)] * (len(x.parts.shape) - 1)
        lower = ops.pad(x.parts[..., :-1], [*none, (1, 0)]) * constant(
            1.0 * (offsets != 1), self.rdtype
        )
        upper = ops.pad(x.parts[..., 1:], [*none, (0, 1)]) * constant(
            1.0 * (offsets != -1), self.rdtype
        )
        return Quaternion(lower).materialize(), Quaternion(upper).materialize()

    def _difference(self, x: Tensor) -> Tensor:
        """One half of the band's sum less the other: as large as the error of the whole sum."""
        signs = 1.0 - 2 * (self.layout.offsets // min(STRIPE, self.layout.half) % 2)
        return band_sum(x * constant(signs, self.rdtype))


def _derotated(block: Quaternion, phase: Tensor) -> Quaternion:
    return block.times_complex(
        materialize(ops.cos(phase)), materialize(-ops.sin(phase))
    ).materialize()


def _correlation(block: Quaternion, other: Quaternion) -> tuple[Tensor, Tensor]:
    """`block conj(other)`, for each of the two symbols."""
    a, b = block.parts[..., :1, :], block.parts[..., 1:, :]
    c, d = other.parts[..., :1, :], other.parts[..., 1:, :]
    return materialize(a * c + b * d), materialize(b * c - a * d)


def _jump(x: Tensor) -> Tensor:
    first, second = ops.split(x, 2, axis=ENTRY)
    return (second - first) ** 2
