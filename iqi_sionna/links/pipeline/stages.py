"""The stages of a link that follow its draw: transmit, receive, detect and score.

Each is made from its slice of the description. `built` gives it the parts that the slice names.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import keras
import numpy as np
from keras import ops

from iqi_sionna._support.checks import not_finite
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.programs import unwrapped
from iqi_sionna.backend.stream import Key, Role, drawing_from
from iqi_sionna.backend.tensors import Tensor, constant
from iqi_sionna.layers import Estimates
from iqi_sionna.layers.core import Detector
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import DTYPES, layers_called
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.links.coding.error_counts import count_errors
from iqi_sionna.links.custom import finiteness
from iqi_sionna.links.custom.fit import check_receiver, delayed_streams
from iqi_sionna.links.custom.parts import layers_in
from iqi_sionna.links.custom.receiver import CustomReceiver
from iqi_sionna.links.media.frequency_domain import FrequencyDomain
from iqi_sionna.links.media.impairment_chain import chained
from iqi_sionna.links.media.time_domain import TimeDomain
from iqi_sionna.links.pipeline.draw import ON_GRID, ON_SAMPLES
from iqi_sionna.links.pipeline.receiver_chain import direct_and_image, run_layers
from iqi_sionna.links.pipeline.stage import Built, Stage, build_on, mixer_weights, values_of
from iqi_sionna.links.pipeline.synchronisation import SyncedEstimator
from iqi_sionna.links.pipeline.templates import is_tunable
from iqi_sionna.spec import link_spec
from iqi_sionna.spec.parts import MixerSpec, name_of

_SPREAD_ROLES = {"tx_iqi": Role.TX_SPREAD, "rx_iqi": Role.RX_SPREAD}


def make_medium(spec: link_spec.MediumSpec, built: Built) -> FrequencyDomain | TimeDomain:
    """Return what lies between the encoder and the receiver."""
    layout = BlockLayout.of(spec.frame.grid)
    if spec.domain in ON_GRID:
        return ON_GRID[spec.domain](layout, spec.num_rx_ant)
    sampler = built[spec.draw].sampler
    return ON_SAMPLES[spec.domain](layout, sampler, spec.cfo_hz, spec.timing_offset)


def _drawing_mixers(mixer: MixerSpec, key: Key | None) -> AbstractContextManager[None]:
    """Within, a mixer with a spread draws the same for these frames, whichever stage asks."""
    return drawing_from(key, _SPREAD_ROLES[mixer.name]) if mixer.spread else nullcontext()


def _mixer_values(mixers: Sequence[MixerSpec], built: Built, *chains: Any) -> list[Tensor]:
    """Return the weights of these mixers, then of any among the impairments."""
    values = []
    for mixer in mixers:
        # A layer for each point would take longer to make than its frames to run.
        if mixer.custom or mixer in built:
            values += values_of(built[mixer].weights)
        else:
            gains = np.array([(each.alpha, each.beta) for each in mixer.imbalances]).T
            dtype = DTYPES[mixer.precision][0]
            values += [constant(np.stack([x.real, x.imag], -1), dtype) for x in gains]
    return values + values_of(mixer_weights([part for x in chains for part in built[x]]))


def _refuse_delayed_streams(parts: Sequence[Any]) -> None:
    for message in delayed_streams(layer for part in parts for layer in layers_in(part)):
        raise ValueError(message)


def _check_mixers(specs: Sequence[MixerSpec], output: Tensor) -> None:
    """After the impairments' own checks, only a mixer that a user gave is left to blame."""
    names = [f"{x.name} ({name_of(x.custom.value)})" for x in specs if x.custom]
    if names:
        finiteness.check(not_finite(" or ".join(names)), ~finiteness.is_finite(output))


class TransmitStage(Stage):
    """From the bits to the signal at the receiver, before noise."""

    def __init__(self, spec: link_spec.TransmitSpec, built: Built) -> None:
        self.medium, self.bits = make_medium(spec.medium, built), built[spec.payload]
        self._mixers = [built[mixer] for mixer in spec.mixers]
        self._at_tx, self._at_antenna = built[spec.at_tx], built[spec.at_antenna]
        self.layers = [self.bits.encoder, *self._mixers, *self._at_tx, *self._at_antenna]
        self.is_custom = bool(spec.at_tx.custom.value) or any(x.custom for x in spec.mixers)
        self.has_ffts, precision = self.medium.has_ffts, spec.medium.frame.precision
        _refuse_delayed_streams(self.layers if isinstance(self.medium, TimeDomain) else ())
        build_on([self.bits.encoder], (self.bits.encoder.num_symbols,), precision)
        build_on([*self._mixers, *self._at_tx], self.medium.signal_shape(2), precision)
        build_on(self._at_antenna, self.medium.signal_shape(spec.medium.num_rx_ant), precision)
        self.tunable = [(self.medium, "carrier")] if spec.medium.cfo_hz else []
        super().__init__(spec)

    def values(self, spec: link_spec.TransmitSpec, built: Built) -> list[Tensor]:
        dtype, cfo_hz = DTYPES[spec.medium.frame.precision][1], spec.medium.cfo_hz
        carrier = [constant(medium.carrier_at(cfo_hz), dtype) for medium, _ in self.tunable]
        return _mixer_values(spec.mixers, built, spec.at_tx, spec.at_antenna) + carrier

    def __call__(self, bits: Tensor, channel: Tensor, key: Key | None = None) -> Tensor:
        return self.send(self.bits.encode(self.bits.sent(bits)), channel, key)

    def send(self, blocks: Quaternion, channel: Tensor, key: Key | None) -> Tensor:
        """Run the stage from the encoder on. `key` is the one that the draw had."""
        at_tx = chained(self._at_tx, "tx", key, self.medium.used)
        at_antenna = chained(self._at_antenna, "antenna", key, self.medium.used)
        with _drawing_mixers(self.spec.mixers[-1], key):
            signal = self.medium.transmit(blocks, self._mixers, channel, at_tx, at_antenna)
        _check_mixers(self.spec.mixers, signal)
        return signal


class ReceiveStage(Stage):
    """From that signal to the received blocks: noise, the RX mixer, its impairments, and sync."""

    def __init__(self, spec: link_spec.ReceiveSpec, built: Built) -> None:
        self.medium: Any = make_medium(spec.medium, built)
        self._mixer, self._at_rx = built[spec.mixer], built[spec.at_rx]
        self.sync = spec.sync and built[spec.sync]
        self.sync_layers = self.sync.layers if self.sync else []
        self.layers = [self._mixer, *self._at_rx, *self.sync_layers]
        self.is_custom = bool(spec.mixer.custom or spec.at_rx.custom.value)
        self.has_ffts, precision = self.medium.has_ffts, spec.medium.frame.precision
        _refuse_delayed_streams(self.layers if isinstance(self.medium, TimeDomain) else ())
        shape = self.medium.signal_shape(spec.medium.num_rx_ant)
        build_on([self._mixer, *self._at_rx], shape, precision)
        y = keras.Input(shape, dtype=DTYPES[precision][1])
        for layer in self.sync_layers:
            y = layer(y)
        super().__init__(spec)

    def values(self, spec: link_spec.ReceiveSpec, built: Built) -> list[Tensor]:
        return _mixer_values([spec.mixer], built, spec.at_rx)

    def __call__(
        self,
        signal: Tensor,
        noise: Tensor,
        no: Tensor,
        key: Key | None = None,
        before_sync: bool = False,
    ) -> Any:
        at_rx = chained(self._at_rx, "rx", key, self.medium.used)
        if not self.sync:
            with _drawing_mixers(self.spec.mixer, key):
                blocks = self.medium.receive(signal, noise, no, self._mixer, at_rx)
            _check_mixers([self.spec.mixer], blocks.parts)
            return blocks
        # The number of samples that sync gets tells nothing of the timing.
        with drawing_from(key, Role.LATER_NOISE):
            noise = self.medium.longer(noise)
        with _drawing_mixers(self.spec.mixer, key):
            samples = self.medium.samples(signal, noise, no, self._mixer, at_rx)
        _check_mixers([self.spec.mixer], samples)
        return samples if before_sync else self.sync(samples, no)


class DetectStage(Stage):
    """From the received blocks to the LLRs or bits of the counted ones."""

    def __init__(self, spec: link_spec.DetectSpec, built: Built) -> None:
        self._payload, receiver = spec.layers.payload, spec.layers.receiver
        self._layout = layout = BlockLayout.of(self._payload.frame.grid)
        self._medium = spec.medium and make_medium(spec.medium, built)
        self._mixers = [built[mixer] for mixer in spec.mixers]
        self.chain = built[spec.layers]
        self.layers, self.is_custom = [*self._mixers, *self.chain], bool(receiver.custom)
        self.num_csi_inputs = bool(spec.medium) + bool(spec.mixers)
        self.is_blind, dtype = spec.medium is None, DTYPES[self._payload.frame.precision][1]
        shape = 1, spec.num_rx_ant, layout.num_ofdm_symbols, layout.fft_size
        check_receiver(layers_in(self.chain[0]) if self.is_custom else (), self._payload)
        if self.is_custom and self.is_blind:
            custom = CustomReceiver(self.chain[0], shape, dtype)
            output = custom.build()
            if output is not None and tuple(output[1:]) != (self._payload.num_sent,):
                raise self._shape_error(["batch", *output[1:]])
            for message in custom.warnings(needs_llrs=not self._payload.hard_out):
                warn(message)
            if custom.overrides_call or not isinstance(self.chain[0], Detector):
                self.chain = [custom]
        else:
            y = keras.Input(shape, dtype=dtype)
            h = keras.Input((1, spec.num_rx_ant, 1, 2, 1, layout.fft_size), dtype=dtype)
            for layer in self.chain:
                y = layer(y, *[h] * self.num_csi_inputs)
        if is_tunable(receiver):
            self.tunable = [(self.chain[0], "forgetting"), (self.chain[1], "overfit")]
        super().__init__(spec)

    def values(self, spec: link_spec.DetectSpec, built: Built) -> list[Tensor]:
        pairs = zip(built[spec.layers], self.tunable, strict=False)
        tuned = [constant(getattr(layer, name), layer.rdtype) for layer, (_, name) in pairs]
        custom_layers = [spec.layers] if self.is_custom else []
        return _mixer_values(spec.mixers, built, *custom_layers) + tuned

    def __call__(
        self, y: Quaternion, no: Tensor, channel: Tensor | None = None, key: Key = None
    ) -> Tensor:
        llrs = self.from_csi(y, no, self.csi(channel, key))
        if self.is_custom:
            name = f"the receiver {self.spec.layers.receiver.name or name_of(self.layers[-1])}"
            finiteness.check(not_finite(name), ops.any(ops.isnan(llrs)))
            finiteness.check(finiteness.INFINITE_LLRS, ~finiteness.is_finite(llrs))
        return llrs

    def from_csi(self, y: Quaternion, no: Tensor, csi: tuple[Tensor, ...]) -> Tensor:
        """Run the receiver, given what `csi` makes of the channel."""
        with layers_called() as called:
            llrs = run_layers(self.chain, self._layout, y, no, csi)
        if tuple(llrs.shape[1:]) != (self._payload.num_sent,):
            raise self._shape_error(llrs.shape)
        check_receiver(called if self.is_custom else (), self._payload)
        return llrs[:, -self._payload.num_counted :]

    def csi(self, channel: Tensor | None, key: Key = None) -> tuple[Tensor, ...]:
        """Return the channel state information that the receiver gets. A blind one gets none."""
        if not self._medium:
            return ()
        h = self._medium.response(channel)
        responses = []
        for spec, mixer in zip(self.spec.mixers, self._mixers, strict=True):
            antennas = self.spec.num_rx_ant if spec.name == "rx_iqi" else 2
            with _drawing_mixers(spec, key):
                responses.append(mixer.frame_response(h.shape[-1], ops.shape(h)[0], antennas))
        return direct_and_image(h, responses) if responses else (h,)

    def _shape_error(self, shape: Any) -> ValueError:
        payload = self._payload
        return ValueError(
            f"the receiver must give [batch, {payload.num_sent}], got "
            f"[{', '.join(map(str, shape))}]: LLRs for all {len(payload.data_blocks)} data blocks, "
            f"those of the warm-up too, with {payload.bits_per_block} bits in each. The "
            "order is block, entry, active subcarrier, bit"
        )


class ScoreStage(Stage):
    """From the drawn bits and the receiver's output to each frame's bit and block errors."""

    feeds_a_stage = False

    def __init__(self, spec: link_spec.ScoreSpec, built: Built) -> None:
        self.bits, self._blocks = built[spec.payload], spec.payload.shape[0]
        super().__init__(spec)

    def __call__(self, drawn: Tensor, llrs: Tensor, counts: bool = True) -> Any:
        """Without `counts`, return the message and its estimate instead."""
        message, estimate = self.bits.message(drawn), self.bits.estimate(llrs)
        return (
            count_errors(message > 0, estimate > 0, self._blocks) if counts else (message, estimate)
        )


class Tracker:
    """In place of receiving and detecting: what the receiver estimates at every block."""

    def __init__(self, spec: link_spec.TrackSpec, built: Built) -> None:
        self._receive, (compensator, *_) = built[spec.receive], built[spec.layers]
        if not hasattr(compensator, "track"):
            raise ValueError("only the receivers pb and rx-only estimate the imbalance")
        self._track = lambda blocks, no: compensator.track(compensator.layout.to_grid(blocks))
        if spec.receive.sync:
            self._track = SyncedEstimator(self._receive.sync, compensator)

    def __call__(self, signal: Tensor, noise: Tensor, no: Tensor, key: Key) -> Estimates:
        received = self._receive.run(signal, noise, no, key, before_sync=True)
        return self._track(unwrapped(received), no)
