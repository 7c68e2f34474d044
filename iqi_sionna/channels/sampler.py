"""Draws any Sionna channel model at unit mean gain, and only as often as its Doppler needs."""

import math
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray
from sionna.phy.channel import ChannelModel, CIRDataset, RayleighBlockFading
from sionna.phy.channel.tr38901 import CDL, TDL

from iqi_sionna._support.checks import known_name
from iqi_sionna._support.generation import generation
from iqi_sionna._support.snapshot import Snapshot
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensors import (
    Tensor,
    constant,
    in_python,
    is_compiling,
    runs_at_once,
    with_shape,
)
from iqi_sionna.channels.dataset import DatasetReader
from iqi_sionna.channels.internals import without_large_scale_fading
from iqi_sionna.channels.monitor import GAIN_STEP_DB, ChannelMonitor
from iqi_sionna.channels.named_tdl import NamedTDL
from iqi_sionna.channels.no_fading import NoFading
from iqi_sionna.channels.recipe import channel_config
from iqi_sionna.channels.response import LEAD, STENCIL, Interpolated, as_parts, cubics
from iqi_sionna.channels.survey import FULL_SURVEY, max_doppler_hz, survey
from iqi_sionna.channels.tapped_delay_line import TappedDelayLine
from iqi_sionna.channels.urban import UrbanChannel
from iqi_sionna.spec.domains import LONGEST_STEP, OVERSAMPLING, is_slow

NORMALIZATIONS = ("auto", "average", "frame", "none")
# The gain of one Rayleigh path has a spread of 5.6 dB, so any more is shadowing or path loss.
PATH_LOSS_SPREAD_DB = 6.5
# Sionna's models keep their phase in single precision, which errs by -60 dB after so many cycles.
MAX_DOPPLER_PERIODS = 3000
# Their delays and mean powers are fixed, and XLA compiles them.
_STATIONARY = (TappedDelayLine, NamedTDL, NoFading, TDL, CDL, RayleighBlockFading)


def _fine_steps(num_symbols: int, steps_per_symbol: int) -> int:
    # In the time domain the channel outlasts the last symbol by its own length.
    return num_symbols if steps_per_symbol == 1 else (num_symbols + 8) * steps_per_symbol


def coarse_step(
    doppler: float | None,
    num_symbols: int,
    symbol_rate: float,
    steps_per_symbol: int,
    is_profile: bool,
) -> int:
    """The fine steps in a coarse one. It is all that the Doppler shift does to shapes."""
    if not doppler:
        return steps_per_symbol
    symbols = symbol_rate / (OVERSAMPLING * doppler)
    if not is_slow(doppler, symbol_rate):
        return max(1, int(symbols * steps_per_symbol))
    if is_profile:
        # Its draws cost little, so it takes only a few steps, each of which serves many speeds.
        symbols = 2 ** int(math.log2(min(symbols, LONGEST_STEP)))
    # In whole symbols, so that all domains draw the channel at the same instants.
    return steps_per_symbol * max(1, min(int(symbols), num_symbols // 8))


class ChannelSampler:
    """Impulse responses for frames of `num_symbols` OFDM symbols at `symbol_rate`.

    `draw` gives them on a coarse time grid and `expand` fills in, to `steps_per_symbol` values a
    symbol, whatever has been derived from them linearly. The gain is that on the subcarriers at
    `frequencies`. A coarse step falls on the fine step `middle` of a symbol.
    """

    def __init__(
        self,
        model: ChannelModel,
        num_symbols: int,
        symbol_rate: float,
        steps_per_symbol: int,
        normalization: str,
        precision: str,
        frequencies: NDArray[Any] | None = None,
        middle: float = 0.0,
    ) -> None:
        self.model, self.steps_per_symbol = model, steps_per_symbol
        self.compiles = type(model) in _STATIONARY
        normalization = known_name("normalization", normalization, NORMALIZATIONS)
        is_named = channel_config(model) is not None
        if normalization == "auto" and is_named:
            normalization = "none"
        frames = FULL_SURVEY
        if normalization not in ("auto", "average"):
            # Random delays set the time domain's length, but only a warning in the other.
            frames = 64 if self.compiles else FULL_SURVEY if steps_per_symbol > 1 else 512
        is_known = self.compiles or is_named or normalization == "none"
        before = Snapshot(model)
        self.survey = survey(
            model, symbol_rate, frames, precision, None if is_known else frequencies
        )
        self.normalization, mean_gain = self._calibrate(normalization)
        band_gain = self.survey.band_gain(per_frame=self.normalization == "frame")
        self.scale = (mean_gain * band_gain) ** -0.5
        has_unit_gain = is_named or self.normalization == "average"
        self.monitor = ChannelMonitor(self.survey, has_unit_gain, band_gain)
        self.dataset = DatasetReader(model) if isinstance(model, CIRDataset) else None
        # What a draw changes is the model's state, and no setting.
        self._snapshot, self._state = Snapshot(model), before.changes(model)
        self._stated_doppler, self._checked_in = (
            getattr(model, "max_doppler_hz", None),
            generation(),
        )

        doppler, fixed = max_doppler_hz(model), self.survey.fixed_steps
        if fixed is not None and 1 < fixed < num_symbols:
            raise ValueError(
                f"the dataset has {fixed} time steps, but a frame needs 1 (static) or at least "
                f"{num_symbols}, one for each OFDM symbol"
            )
        self.is_static = doppler == 0 or fixed == 1 or type(model) is RayleighBlockFading
        rate = symbol_rate * steps_per_symbol
        span = _fine_steps(num_symbols, steps_per_symbol)
        is_profile = isinstance(model, TappedDelayLine)
        self.factor = coarse_step(doppler, num_symbols, symbol_rate, steps_per_symbol, is_profile)
        self._rate = rate / self.factor
        self._start = -middle if self.factor >= steps_per_symbol else 0.0
        self._steps = span if self.factor == 1 else math.ceil(span / self.factor) + STENCIL - 1
        # The steps that measure a frame's gain. A dataset's others are only extrapolated.
        has_margins = self.factor == steps_per_symbol > 1 and not self.is_static
        self._measured = slice(LEAD, LEAD + num_symbols) if has_margins else slice(None)
        if self.is_static:
            self._steps = 1
        periods = (doppler or 0) * num_symbols / symbol_rate
        is_rounded = precision == "single" and not is_profile
        if is_rounded and periods > MAX_DOPPLER_PERIODS:
            warn(
                f"a frame lasts {periods:.0f} Doppler periods, over which Sionna's single "
                "precision adds phase noise to the channel. Use shorter frames, or a delay profile"
            )

    def describes(self, model: ChannelModel) -> bool:
        """Whether the survey, and code compiled from this sampler, hold for `model` as it is."""
        if (
            model is not self.model
            or getattr(model, "max_doppler_hz", None) != self._stated_doppler
        ):
            return False
        # Another model may get a new topology for each call, and is too slow to survey as often.
        if isinstance(model, _STATIONARY) or self._checked_in != generation():
            self._checked_in = generation()
            return not self._snapshot.changes(model) - self._state
        return True

    def warn_of_new_gain(self, before: "ChannelSampler") -> None:
        """A user who has changed a model's gain may not expect it to be scaled back."""
        gain_db = 20 * math.log10(before.scale / self.scale)
        if self.model is before.model and abs(gain_db) > GAIN_STEP_DB:
            warn(
                f"the channel's mean gain is {gain_db:+.1f} dB from what it was, and the link "
                "scales it to 1 again. To keep that change, pass normalization='none'"
            )

    def _calibrate(self, normalization: str) -> tuple[str, float]:
        gains = self.survey.frame_gains
        if normalization == "auto":
            spread = np.std(10 * np.log10(gains[gains > 0]))
            if spread > PATH_LOSS_SPREAD_DB:
                raise ValueError(
                    f"the channel's gain varies by {spread:.1f} dB between frames, which is more "
                    "than fading does, so the BER depends on what the SNR refers to. Give "
                    "normalization='average' to keep the variation, as for shadowing, or 'frame' "
                    "to give every frame the same power, which also removes its fading"
                )
            normalization = "average"
        if normalization != "average":
            return normalization, 1.0
        # A model built for unit gain should not inherit the sampling error of this estimate.
        is_unit = abs(gains.mean() - 1) < min(4 * gains.std() / len(gains) ** 0.5, 0.1)
        return normalization, 1.0 if is_unit else float(gains.mean())

    def draw_monitored(self, batch_size: Tensor) -> tuple[Tensor, Tensor]:
        """`draw` for a model that is not compiled with the link, in any mode that it allows."""
        if runs_at_once():
            a, tau = self.draw(int(batch_size))
            self.monitor.add(a[..., self._measured], tau)
            return a, tau
        needs_python = isinstance(self.model, CIRDataset | UrbanChannel)
        if is_compiling():
            if needs_python:
                raise ValueError(
                    "XLA cannot compile the draws of umi, uma or a CIRDataset. Call the link "
                    "eagerly or in a plain tf.function (graph_mode=None or 'graph'): it compiles "
                    "all the rest by itself"
                )
            return self.draw(batch_size)
        if not needs_python:
            a, tau = self.draw(batch_size)
            in_python(self.monitor.add, [a[..., self._measured], tau], [])
            return a, tau
        dtypes = [self.model.cdtype, self.model.rdtype]
        a, tau = in_python(lambda size: self.draw_monitored(int(size)), [batch_size], dtypes)
        size = batch_size if isinstance(batch_size, int) else None
        return self._with_shape(a, size), with_shape(tau, [size, 1, 1, None])

    def draw(self, batch_size: Tensor) -> tuple[Tensor, Tensor]:
        """Sionna's `a` and `tau` on the coarse time grid."""
        is_number = isinstance(batch_size, int)
        with without_large_scale_fading(self.model):
            a, tau = (self.dataset or self.model)(batch_size, self._steps, self._rate)
        if is_number and a.shape[0] not in (None, batch_size):
            raise ValueError(
                f"batch_size is {batch_size}, but the channel model's topology has {a.shape[0]}"
            )
        if self.survey.fixed_steps not in (None, 1):
            a = self._fit_dataset(a)
        return self.normalised(self._with_shape(a, None)), tau

    def normalised(self, a: Tensor) -> Tensor:
        """The model's path gains at unit gain."""
        if self.normalization == "frame":
            energy = ops.sum(ops.abs(a[..., self._measured]) ** 2, axis=5, keepdims=True)
            gain = ops.mean(energy, axis=tuple(range(1, 7)), keepdims=True)
            # A frame without a path stays without one.
            return a * ops.cast(self.scale * ops.rsqrt(ops.where(gain > 0, gain, 1)), a.dtype)
        return a * self.scale

    @property
    def times(self) -> NDArray[np.float64]:
        """The coarse time grid, in seconds."""
        return np.arange(self._steps) / self._rate

    def times_of(self, steps: NDArray[Any]) -> NDArray[np.float64]:
        """Where these fine steps lie among `times`."""
        return ((self._start + steps) / self.factor + (LEAD if self.factor > 1 else 0)) / self._rate

    def _with_shape(self, a: Tensor, batch_size: int | None) -> Tensor:
        """Graph mode loses some of the sizes that Sionna's models compute at run time."""
        return with_shape(a, [batch_size, 1, self.survey.num_rx_ant, 1, 2, None, self._steps])

    def _fit_dataset(self, a: Tensor) -> Tensor:
        """Crop a dataset to the frame, or continue it in a straight line for interpolation."""
        lead = 0 if self.factor == 1 else LEAD
        wanted = np.arange(self._steps) - lead
        nearest = np.clip(wanted, 0, a.shape[-1] - 1)
        inward = nearest - np.sign(wanted - nearest)
        edge, inner = (ops.take(a, x, axis=-1) for x in (nearest, inward))
        return edge + (edge - inner) * constant(np.abs(wanted - nearest), a.dtype)

    def expand(self, parts: Tensor) -> Interpolated:
        """Return what `as_parts` gives, for the fine time grid. A static channel has one step."""
        if self.is_static or self.factor == 1:
            return Interpolated(parts, ops.ones([1, 1, 1], parts.dtype))
        return Interpolated.of(parts, self.factor, self._start)

    def polynomials(self, x: Tensor) -> Tensor:
        """Return `expand(as_parts(x))` as polynomials: `[interval, power, ...]`."""
        is_fine = self.is_static or self.factor == 1
        return as_parts(x)[:, None] if is_fine else cubics(as_parts(x), self.factor, self._start)
