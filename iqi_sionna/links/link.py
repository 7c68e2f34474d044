"""What differential and coherent links share."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import NDArray
from sionna.phy.channel import ChannelModel
from sionna.phy.mapping import Constellation, Mapper
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._backend import Tensor, compiled, differentiable, has_value, is_on_gpu, stored
from iqi_sionna._checks import finite, known_name, whole
from iqi_sionna._warnings import recorded, warn
from iqi_sionna.alamouti import Quaternion
from iqi_sionna.channels.catalog import build_channel, channel_from_config
from iqi_sionna.channels.recipe import channel_config
from iqi_sionna.layers import PreDistorter, RxIQI, TxIQI, psk_constellation
from iqi_sionna.layers.core.base import DTYPES, resolve_precision, warn_of_late_setting
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.core.psk import Psk
from iqi_sionna.layers.hardware.iq_imbalance import ImbalanceLike, weights_as
from iqi_sionna.limits import DEFAULT_CODEWORD_LENGTH, MAX_BATCH_ELEMENTS, cpu_batch_size
from iqi_sionna.links import receiver_chain
from iqi_sionna.links.chunks import in_chunks, split
from iqi_sionna.links.frequency_domain import FrequencyDomain
from iqi_sionna.links.grid import make_resource_grid
from iqi_sionna.links.payload import Payload
from iqi_sionna.links.random import numbers_used, random_bits, unit_noise
from iqi_sionna.links.saving import part_config, part_from_config
from iqi_sionna.links.stream import drawing_from, reserve, skipped
from iqi_sionna.links.time_domain import TimeDomain
from iqi_sionna.receivers import RECEIVERS, Receiver, doubts, find_receiver

DEFAULT_BLOCKS = 100
_PARTS = ("tx_iqi", "rx_iqi", "predistorter")
_SETTINGS = (
    *_PARTS,
    *("num_bits_per_symbol", "resource_grid", "num_blocks", "warmup_blocks"),
    *("coderate", "hard_out", "precision", "receiver", "domain", "cfo_hz"),
)

Paths = tuple[Tensor, Tensor] | None


class Draw(NamedTuple):
    """All that is random in a batch of frames. Links that differ in waveform can share it."""

    bits: Tensor
    channel: Tensor
    noise: Tensor


class Link(keras.Model):
    """Source, transmitter, channel and receiver: `link(batch_size, ebno_db) -> (bits, bits_hat)`.

    A frame is one channel draw: a first block, `warmup_blocks` that are not counted, then
    `num_blocks` that are. Both outputs are `[batch, n]`, or `[batch, codeword, k]` when coded.

    Args:
        receiver: a name, or a layer or function `(y, no) -> [batch, n]` LLRs of all data blocks.
            In the frequency domain, `y` is zero on DC and the guards.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; QPSK by default.
        tx_iqi, rx_iqi: an `Imbalance`, a preset's name, one for each antenna, or the layer itself.
        channel_model: a Sionna `ChannelModel` with two TX antennas, or a name for `make_channel`.
        resource_grid: a symmetric grid, whose length then is the frame's.
        num_blocks, warmup_blocks: 100, and what the receiver needs, by default.
        receiver_options: arguments for the receiver's first layer, such as `forgetting`.
        predistorter: a `PreDistorter` to put before the TX imbalance.
        coderate, codeword_length: of a 5G LDPC code; uncoded if `coderate` is `None`.
        domain: `frequency`, or `time` to show ICI, a short prefix and `cfo_hz`.
        normalization: how the channel is brought to unit gain: `auto`, `average`, `frame`, `none`.
        hard_out: `False` gives LLRs in place of `bits_hat`, with gradients.
    """

    default_receiver: ClassVar[str]

    def __init__(
        self,
        receiver: str | Callable[[Tensor, Tensor], Tensor] | None = None,
        *,
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        tx_iqi: ImbalanceLike | TxIQI = None,
        rx_iqi: ImbalanceLike | RxIQI = None,
        channel_model: ChannelModel | str = "rayleigh",
        resource_grid: ResourceGrid | None = None,
        num_blocks: int | None = None,
        warmup_blocks: int | None = None,
        receiver_options: Mapping[str, Any] | None = None,
        predistorter: PreDistorter | None = None,
        coderate: float | None = None,
        codeword_length: int = DEFAULT_CODEWORD_LENGTH,
        domain: str = "frequency",
        cfo_hz: float = 0.0,
        normalization: str = "auto",
        hard_out: bool = True,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        precision = resolve_precision(precision)
        super().__init__(dtype=DTYPES[precision][0], autocast=False, **kwargs)
        self.precision, self.rdtype = precision, DTYPES[precision][0]
        self.hard_out = hard_out
        self.num_bits_per_symbol = Psk(num_bits_per_symbol, constellation).num_bits
        receiver = self.default_receiver if receiver is None else receiver
        options = dict(receiver_options or {})
        self.row = self._find_row(receiver)
        self._set_frame(resource_grid, num_blocks, warmup_blocks)

        self.predistorter = predistorter
        self.tx_iqi = tx_iqi if isinstance(tx_iqi, TxIQI) else TxIQI(tx_iqi, precision=precision)
        self.rx_iqi = rx_iqi if isinstance(rx_iqi, RxIQI) else RxIQI(rx_iqi, precision=precision)
        self._arguments: dict[str, Any] = {
            "receiver": receiver,
            "receiver_options": options,
            "coderate": coderate,
            "codeword_length": codeword_length,
            "domain": domain,
            "cfo_hz": cfo_hz,
            "normalization": normalization,
        }
        self._set_channel(channel_model)

        self.receiver_layers: list[Any] = [receiver]
        if isinstance(receiver, str):
            soft = coderate is not None or not hard_out
            self.receiver_layers = receiver_chain.build_layers(
                self.row, self.layout, self.num_bits_per_symbol, options, not soft, precision
            )
        points = psk_constellation(self.num_bits_per_symbol, precision)
        self._mapper = Mapper(constellation=points, precision=precision)
        self.encoder, data_blocks, energy = self.make_encoder(options)
        self.payload = Payload(
            *(self.layout, self.num_bits_per_symbol, data_blocks, energy, self.warmup_blocks),
            *((coderate, codeword_length), hard_out, precision),
        )
        self.coderate, self.bit_rate = self.payload.coderate, self.payload.bit_rate
        for message in self._setting_warnings():
            warn(message)
        self.built = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SETTINGS and vars(self).get("built"):
            warn_of_late_setting(self, name)
        super().__setattr__(name, value)

    @property
    def warnings(self) -> list[str]:
        """What a user should know before trusting this link's BER."""
        return [*self._channel_warnings, *self._setting_warnings()]

    def _setting_warnings(self) -> list[str]:
        given, found = self._arguments, list[str]()
        if isinstance(given["receiver"], str):
            found += doubts(
                given["receiver"],
                self.tx_iqi.imbalances,
                self.rx_iqi.imbalances,
                self.warmup_blocks,
                getattr(self.receiver_layers[0], "startup_blocks", 0),
                given["cfo_hz"],
            )
        elif given["receiver_options"] and self.row.waveform == "differential":
            found.append("receiver_options has no effect here: it needs a receiver by name")
        if given["coderate"] is None and given["codeword_length"] != DEFAULT_CODEWORD_LENGTH:
            found.append("codeword_length has no effect here: it needs a coderate")
        return found

    def make_encoder(self, options: Mapping[str, Any]) -> tuple[Any, NDArray[np.int64], float]:
        """The encoder, the blocks that carry data, and the frame's energy in data blocks."""
        raise NotImplementedError

    def _find_row(self, receiver: Any) -> Receiver:
        own = RECEIVERS[self.default_receiver].waveform
        if not isinstance(receiver, str):
            if not callable(receiver):
                raise ValueError(f"receiver must be a name or a callable, got {receiver!r}")
            return Receiver((), own)
        row = find_receiver(receiver)
        if (row.waveform == "differential") != (own == "differential"):
            other = "DifferentialLink" if row.waveform == "differential" else "CoherentLink"
            raise ValueError(f"receiver {receiver!r} belongs in a {other}")
        return row

    def _set_frame(self, grid: ResourceGrid | None, blocks: int | None, warmup: int | None) -> None:
        warmup = self.row.warmup_blocks if warmup is None else whole("warmup_blocks", warmup)
        if blocks is not None:
            whole("num_blocks", blocks, 1)
        self.layout = BlockLayout.of(
            make_resource_grid(1 + warmup + (blocks or DEFAULT_BLOCKS)) if grid is None else grid
        )
        self.resource_grid = self.layout.resource_grid(precision=self.precision)
        self.warmup_blocks, self.num_blocks = warmup, self.layout.num_blocks - 1 - warmup
        if self.num_blocks < 1 or blocks not in (None, self.num_blocks):
            raise ValueError(
                f"the grid has {self.layout.num_blocks} blocks, but a frame is 1 + {warmup} "
                f"(warmup_blocks) + {blocks or 'at least 1'} (num_blocks): change one of the three"
            )

    def _set_channel(self, model: Any) -> None:
        if isinstance(model, str):
            model = build_channel(model, bandwidth=self.layout.bandwidth, precision=self.precision)
        self.channel_model, given = model, self._arguments
        shared = model, self.layout, given["normalization"], self.precision
        with recorded() as log, tf.init_scope():
            if known_name("domain", given["domain"], ("frequency", "time")) == "time":
                self.propagation: Any = TimeDomain(*shared, given["cfo_hz"])
            elif finite("cfo_hz", given["cfo_hz"]):
                raise ValueError("cfo_hz needs domain='time'")
            else:
                self.propagation = FrequencyDomain(*shared)
        self._channel_warnings = tuple(log)
        self.num_rx_ant = self.propagation.sampler.survey.num_rx_ant
        elements = self.num_rx_ant * self.layout.num_ofdm_symbols * self.layout.fft_size
        self._most_frames = max(MAX_BATCH_ELEMENTS // elements, 1)
        self._check_mixers()
        self._run = compiled(self._run_batch)
        self._draw, self._soft_outputs = compiled(self.draw), differentiable(self._outputs)

    def follow_channel(self) -> None:
        """Survey and compile anew if the channel model has been changed or replaced."""
        if not self.propagation.sampler.describes(self.channel_model):
            self._set_channel(self.channel_model)

    def _check_mixers(self) -> None:
        for name, antennas in (("predistorter", 2), ("tx_iqi", 2), ("rx_iqi", self.num_rx_ant)):
            layer = getattr(self, name)
            if layer is not None and layer.num_antennas not in (1, antennas):
                raise ValueError(f"{name} has {layer.num_antennas} values for {antennas} antennas")
            if layer is not None and layer.precision != self.precision:
                raise ValueError(f"{name} must have the link's precision, {self.precision!r}")

    def ebno_to_no(self, ebno_db: Tensor) -> Tensor:
        """The noise variance, with prefix, reference block and pilots charged to the data."""
        bits = self.num_bits_per_symbol * self.coderate
        return self.payload.overhead / bits * 10 ** (-ebno_db / 10)

    def __call__(
        self, batch_size: Tensor, ebno_db: Tensor = None, *, snr_db: Tensor = None, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        # Keras takes Python numbers by keyword only.
        return super().__call__(batch_size=batch_size, ebno_db=ebno_db, snr_db=snr_db, **kwargs)

    def call(
        self, batch_size: Tensor, ebno_db: Tensor = None, snr_db: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        if (ebno_db is None) == (snr_db is None):
            raise ValueError("give either ebno_db or snr_db")
        level = tf.cast(
            tf.convert_to_tensor(snr_db if ebno_db is None else ebno_db, dtype_hint=self.rdtype),
            self.rdtype,
        )
        if has_value(level) and not np.all(np.asarray(level) > -np.inf):
            raise ValueError(f"the SNR must be a number of dB, got {np.asarray(level)}")
        self.follow_channel()
        if has_value(batch_size):
            batch_size = whole("batch_size", np.asarray(batch_size).item(), 1, self._most_frames)
        level = _one_or_one_each(level, batch_size)
        no = 10 ** (-level / 10) if ebno_db is None else self.ebno_to_no(level)
        paths = self.draw_outside_xla(batch_size)
        values = [tf.convert_to_tensor(weight) for weight in self._mixer_weights()]
        most = None
        if self.hard_out and paths is None and not no.shape.rank and not is_on_gpu():
            # A CPU is twice as fast while its work stays in the cache.
            width = self.layout.fft_size * self.num_rx_ant
            most = cpu_batch_size(width * self.layout.num_ofdm_symbols, width)
        count, size = split(batch_size, most)
        stream = reserve(count * self.random_numbers(size))
        if self.hard_out:
            return self._run(batch_size, no, paths, stream, values, most)
        # A gradient runs the link again, so the random draws have to stay outside.
        return self._soft_outputs(self._draw(batch_size, paths, stream), no, values)

    def _mixer_weights(self) -> list[keras.Variable]:
        mixers = (getattr(self, name) for name in _PARTS)
        return [weight for mixer in mixers if mixer is not None for weight in mixer.weights]

    def _run_batch(
        self,
        batch_size: Tensor,
        no: Tensor,
        paths: Paths,
        stream: Tensor | None = None,
        values: Sequence[Tensor] = (),
        most: int | None = None,
    ) -> tuple[Tensor, Tensor]:
        def run(index: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
            own = None if stream is None else skipped(stream, index * self.random_numbers(size))
            return self._outputs(self.draw(size, paths, own), no, values)

        shape = self.payload.shape if self.payload.code else [self.payload.num_counted]
        return in_chunks(run, batch_size, most, (tf.TensorSpec(shape, self.rdtype),) * 2)

    def _outputs(self, draw: Draw, no: Tensor, values: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        with weights_as(self._mixer_weights(), values):
            y = self.receive(self.transmit(draw.bits, draw.channel), draw.noise, no)
            llrs = self.detect(y, no, self.side_information(draw.channel))
        return self.payload.message(draw.bits), self.payload.estimate(llrs)

    # The stages of `call`. The runner compiles them one by one, to share them between receivers.

    def draw_outside_xla(self, batch_size: Tensor) -> Paths:
        """The paths of a channel model that XLA cannot compile, such as a dataset."""
        sampler = self.propagation.sampler
        return None if sampler.compiles else sampler.draw_monitored(batch_size)

    def random_numbers(self, batch_size: Tensor) -> Tensor:
        """How many `draw` takes from the stream."""
        own = numbers_used(self.propagation.noise_shape(batch_size), self.rdtype)
        return own + self.propagation.sampler.random_numbers(batch_size)

    def draw(self, batch_size: Tensor, paths: Paths, stream: Tensor | None = None) -> Draw:
        """Bits for every block, the channel, and noise of unit variance."""
        with drawing_from(stream):
            a, tau = paths or self.propagation.sampler.draw(batch_size)
            batch_size = a.shape[0] or tf.shape(a)[0]
            return Draw(
                random_bits(batch_size, self.payload.num_drawn),
                self.propagation.realise(a, tau),
                unit_noise(self.propagation.noise_shape(batch_size), self.rdtype),
            )

    def transmit(self, bits: Tensor, channel: Tensor) -> Tensor:
        """The signal at the receiver, before noise."""
        symbols = tf.reshape(self._mapper(self.payload.sent(bits)), [-1, self.encoder.num_symbols])
        mixers = [mixer for mixer in (self.predistorter, self.tx_iqi) if mixer is not None]
        return self.propagation.transmit(self.encoder.encode(stored(symbols)), mixers, channel)

    def receive(self, signal: Tensor, noise: Tensor, no: Tensor) -> Quaternion:
        """The received blocks."""
        return self.propagation.receive(signal, noise, no, self.rx_iqi)

    def side_information(self, channel: Tensor) -> tuple[Tensor, ...]:
        """What the receiver's row says that it knows: nothing, if it is blind."""
        if self.row.knows == "nothing":
            return ()
        h = self.propagation.response(channel)
        if self.row.knows == "channel":
            return (h,)
        return receiver_chain.direct_and_image(h, self.tx_iqi, self.rx_iqi, self.predistorter)

    def detect(self, y: Quaternion, no: Tensor, known: tuple[Tensor, ...]) -> Tensor:
        """The receiver's LLRs or bits, for the counted blocks."""
        llrs = receiver_chain.run_layers(self.receiver_layers, self.layout, y, no, known)
        return self.payload.counted(llrs)

    def get_config(self) -> dict[str, Any]:
        channel = channel_config(self.channel_model)
        if channel is None:
            raise ValueError(
                "a link can only be saved whole with a TappedDelayLine, or a channel as "
                "make_channel() gave it, since Sionna's models cannot be stored: use save_weights()"
            )
        parts = {name: getattr(self, name) for name in _PARTS}
        return {
            **keras.saving.serialize_keras_object({**self._arguments, **parts, "receiver": None}),
            "receiver": part_config(self._arguments["receiver"]),
            "name": self.name,
            "num_bits_per_symbol": self.num_bits_per_symbol,
            "channel_model": channel,
            "resource_grid": self.layout.get_config(),
            "warmup_blocks": self.warmup_blocks,
            "hard_out": self.hard_out,
            "precision": self.precision,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        receiver = part_from_config(config["receiver"])
        config = keras.saving.deserialize_keras_object({**config, "receiver": None})
        config["receiver"] = receiver
        config["channel_model"] = channel_from_config(config["channel_model"], config["precision"])
        return cls(**{**config, "resource_grid": BlockLayout(**config["resource_grid"])})


def _one_or_one_each(level: Tensor, batch_size: Tensor) -> Tensor:
    """`level`, if it is one for all frames or one for each."""
    shape = level.shape.as_list()
    if None not in shape and math.prod(shape) == 1:
        return level
    known = {shape[0], batch_size if isinstance(batch_size, int) else None} - {None}
    if len(known) > 1 or any(size != 1 for size in shape[1:]):
        raise ValueError(
            f"give one SNR, or one for each of the batch's frames: got {shape} for a batch_size "
            f"of {batch_size}. To run several SNRs, call the link for each"
        )
    return tf.broadcast_to(level, [batch_size, *shape[1:]])
