"""What differential and coherent links share."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import NDArray
from sionna.phy.channel import ChannelModel
from sionna.phy.mapping import Constellation, Mapper
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._backend import Tensor, compiled, differentiable, has_value, stored
from iqi_sionna._checks import ModelWarning, finite, known_name, whole
from iqi_sionna.alamouti import Quaternion
from iqi_sionna.channels.catalog import channel_config, channel_from_config, make_channel
from iqi_sionna.layers import PreDistorter, RxIQI, TxIQI, psk_constellation
from iqi_sionna.layers.base import DTYPES, resolve_precision
from iqi_sionna.layers.iq_imbalance import ImbalanceLike
from iqi_sionna.layers.layout import BlockLayout
from iqi_sionna.layers.psk import Psk
from iqi_sionna.limits import DEFAULT_CODEWORD_LENGTH, MAX_BATCH_ELEMENTS, cpu_batch_size
from iqi_sionna.links import receiver_chain
from iqi_sionna.links.chunks import in_chunks
from iqi_sionna.links.frequency_domain import FrequencyDomain
from iqi_sionna.links.grid import make_resource_grid
from iqi_sionna.links.payload import Payload
from iqi_sionna.links.random import random_bits, unit_noise
from iqi_sionna.links.time_domain import TimeDomain
from iqi_sionna.receivers import RECEIVERS, Receiver, doubts, find_receiver

DEFAULT_BLOCKS = 100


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
        self._set_channel(channel_model, domain, cfo_hz, normalization)
        self._check_mixers()

        self.receiver_layers: list[Any] = [receiver]
        if isinstance(receiver, str):
            soft = coderate is not None or not hard_out
            self.receiver_layers = receiver_chain.build_layers(
                self.row, self.layout, self.num_bits_per_symbol, options, not soft, precision
            )
            mixers = self.tx_iqi.imbalances, self.rx_iqi.imbalances
            startup = getattr(self.receiver_layers[0], "startup_blocks", 0)
            for doubt in doubts(receiver, *mixers, self.warmup_blocks, startup):
                warnings.warn(doubt, ModelWarning, stacklevel=2)
        points = psk_constellation(self.num_bits_per_symbol, precision)
        self._mapper = Mapper(constellation=points, precision=precision)
        self.encoder, data_blocks, energy = self.make_encoder(options)
        self.payload = Payload(
            *(self.layout, self.num_bits_per_symbol, data_blocks, energy, self.warmup_blocks),
            *((coderate, codeword_length), hard_out, precision),
        )
        self.coderate, self.bit_rate = self.payload.coderate, self.payload.bit_rate

        self._arguments = {
            "receiver": receiver,
            "receiver_options": options,
            "coderate": coderate,
            "codeword_length": codeword_length,
            "domain": domain,
            "cfo_hz": cfo_hz,
            "normalization": normalization,
        }
        self._run = compiled(self._run_batch)
        self._draw, self._soft_outputs = compiled(self.draw), differentiable(self._outputs)
        self.built = True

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

    def _set_channel(self, model: Any, domain: str, cfo_hz: float, normalization: str) -> None:
        if isinstance(model, str):
            model = make_channel(model, bandwidth=self.layout.bandwidth, precision=self.precision)
        self.channel_model = model
        shared = model, self.layout, normalization, self.precision
        if known_name("domain", domain, ("frequency", "time")) == "time":
            self.propagation: FrequencyDomain | TimeDomain = TimeDomain(*shared, cfo_hz)
        elif finite("cfo_hz", cfo_hz):
            raise ValueError("cfo_hz needs domain='time'")
        else:
            self.propagation = FrequencyDomain(*shared)
        self.num_rx_ant = self.propagation.sampler.survey.num_rx_ant
        elements = self.num_rx_ant * self.layout.num_ofdm_symbols * self.layout.fft_size
        self._most_frames = max(MAX_BATCH_ELEMENTS // elements, 1)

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
        no = 10 ** (-level / 10) if ebno_db is None else self.ebno_to_no(level)
        if has_value(batch_size):
            batch_size = whole("batch_size", np.asarray(batch_size).item(), 1, self._most_frames)
        paths = self.draw_outside_xla(batch_size)
        if self.hard_out:
            return self._run(batch_size, no, paths)
        # A gradient runs the link again, so the random draws have to stay outside.
        return self._soft_outputs(self._draw(batch_size, paths), no)

    def _run_batch(self, batch_size: Tensor, no: Tensor, paths: Any) -> tuple[Tensor, Tensor]:
        if paths is not None or no.shape.rank or tf.config.get_visible_devices("GPU"):
            return self._outputs(self.draw(batch_size, paths), no)
        # A CPU is twice as fast while its work stays in the cache.
        shape = self.payload.shape if self.payload.code else [self.payload.num_counted]
        width = self.layout.fft_size * self.num_rx_ant
        return in_chunks(
            lambda size: self._outputs(self.draw(size, None), no),
            batch_size,
            cpu_batch_size(width * self.layout.num_ofdm_symbols, width),
            (tf.TensorSpec(shape, self.rdtype),) * 2,
        )

    def _outputs(self, draw: Draw, no: Tensor) -> tuple[Tensor, Tensor]:
        y = self.receive(self.transmit(draw.bits, draw.channel), draw.noise, no)
        llrs = self.detect(y, no, self.side_information(draw.channel))
        return self.payload.message(draw.bits), self.payload.estimate(llrs)

    # The stages of `call`. The runner compiles them one by one, to share them between receivers.

    def draw_outside_xla(self, batch_size: Tensor) -> tuple[Tensor, Tensor] | None:
        """The paths of a channel model that XLA cannot compile, such as a dataset."""
        sampler = self.propagation.sampler
        return None if sampler.compiles else sampler.draw(batch_size)

    def draw(self, batch_size: Tensor, paths: tuple[Tensor, Tensor] | None) -> Draw:
        """Bits for every block, the channel, and noise of unit variance."""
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
                "a link can only be saved whole with a channel from make_channel() or a "
                "TappedDelayLine, as Sionna's models cannot be stored: use save_weights()"
            )
        parts = {name: getattr(self, name) for name in ("tx_iqi", "rx_iqi", "predistorter")}
        return {
            **keras.saving.serialize_keras_object({**self._arguments, **parts}),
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
        config = keras.saving.deserialize_keras_object(config)
        config["channel_model"] = channel_from_config(config["channel_model"], config["precision"])
        return cls(**{**config, "resource_grid": BlockLayout(**config["resource_grid"])})
