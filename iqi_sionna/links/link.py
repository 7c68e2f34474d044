"""What differential and coherent links share."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import NDArray
from sionna.phy.channel import ChannelModel
from sionna.phy.mapping import Constellation, Mapper
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.backend import (
    Tensor,
    compiled,
    differentiable,
    has_value,
    is_on_gpu,
    materialize,
)
from iqi_sionna._support.checks import known_name, whole
from iqi_sionna._support.limits import DEFAULT_CODEWORD_LENGTH, MAX_BATCH_ELEMENTS, cpu_batch_size
from iqi_sionna._support.stream import branched, drawing_from, reserve, skipped
from iqi_sionna._support.warnings import recorded, warn
from iqi_sionna.channels.catalog import build_channel
from iqi_sionna.layers import PreDistorter, RxIQI, TxIQI
from iqi_sionna.layers.core import Detector
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import DTYPES, resolve_precision, warn_of_late_setting
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.core.psk import Psk
from iqi_sionna.layers.core.sample_layer import SampleLayer
from iqi_sionna.layers.core.saving import name_of
from iqi_sionna.layers.hardware.iq_imbalance import ImbalanceLike, weights_as
from iqi_sionna.links import receiver_chain
from iqi_sionna.links.building import build_parts
from iqi_sionna.links.chunks import in_chunks, split
from iqi_sionna.links.frequency_domain import FrequencyDomain
from iqi_sionna.links.grid import make_resource_grid
from iqi_sionna.links.impairment_chain import Parts, built_in_impairments, chained, own_impairments
from iqi_sionna.links.link_config import MIXERS, link_arguments, link_config
from iqi_sionna.links.link_warnings import setting_warnings
from iqi_sionna.links.own_receiver import OwnReceiver
from iqi_sionna.links.payload import Payload
from iqi_sionna.links.random import numbers_used, random_bits, unit_noise
from iqi_sionna.links.synchronisation import sync_layers, synchronise
from iqi_sionna.links.time_domain import TimeDomain
from iqi_sionna.links.training import Levels, level_sampler, training_data
from iqi_sionna.model.impairments import PLACES, impairment_settings
from iqi_sionna.model.receivers import RECEIVERS, Receiver
from iqi_sionna.model.sync import SYNC_MODES, check_timing, takes_sync
from iqi_sionna.plugins.registry import find_receiver, receiver_name

DEFAULT_BLOCKS = 100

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

    The signal's way is: encoder, `predistorter`, `tx_iqi`, `tx_impairments`, channel,
    oscillator, noise, `rx_iqi`, DC offset, `rx_impairments`, `sync`, receiver.

    Args:
        receiver: a name, or a layer, model or function from `(y, no)`, `[y, no]` or `y` alone to
            the `[batch, n]` LLRs of all data blocks. `y` is `[batch, 1, num_rx_ant,
            num_ofdm_symbols, fft_size]`, with zeros on DC and the guards.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; QPSK by default.
        constellation: in its place, Sionna's or a name. A `CoherentLink` takes `16qam` to `256qam`.
        tx_iqi, rx_iqi: an `Imbalance`, a preset's name, one for each antenna, or the layer itself.
        tx_impairments, rx_impairments: layers, Sionna blocks or functions, applied in order to the
            samples `[batch, 1, num_ant, num_time_samples]`, or in the frequency domain to the grid.
        channel_model: a Sionna `ChannelModel` with two TX antennas, or a name for `make_channel`.
        resource_grid: any of Sionna's, whose length then is the frame's. Subcarriers without a
            mirror stay empty.
        num_blocks, warmup_blocks: 100, and what the receiver needs, by default.
        receiver_options: arguments for the receiver's first layer, such as `forgetting`.
        predistorter: a `PreDistorter` to put before the TX imbalance.
        coderate, codeword_length: of a 5G LDPC code; uncoded if `coderate` is `None`.
        cfo_hz, linewidth_hz, dc_offset_db, timing_offset: a real radio's carrier offset, phase
            noise, DC offset and lateness in samples.
        sync: `blind` undoes those four without being told of them; `none` by default.
        domain: `time` shows ICI and a short prefix. The default is `frequency`, unless one of those
            five or an `Impairment` needs time samples.
        normalization: how the channel is brought to unit gain: `auto`, `average`, `frame`, `none`.
        hard_out: `False` gives LLRs in place of `bits_hat`, with gradients.
    """

    default_receiver: ClassVar[str]
    read_alphabet: ClassVar[Any] = Psk

    def __init__(
        self,
        receiver: str | Callable[..., Tensor] | None = None,
        *,
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | str | None = None,
        tx_iqi: ImbalanceLike | TxIQI = None,
        rx_iqi: ImbalanceLike | RxIQI = None,
        tx_impairments: Parts = None,
        rx_impairments: Parts = None,
        channel_model: ChannelModel | str = "rayleigh",
        resource_grid: ResourceGrid | None = None,
        num_blocks: int | None = None,
        warmup_blocks: int | None = None,
        receiver_options: Mapping[str, Any] | None = None,
        predistorter: PreDistorter | None = None,
        coderate: float | None = None,
        codeword_length: int = DEFAULT_CODEWORD_LENGTH,
        domain: str | None = None,
        cfo_hz: float = 0.0,
        sync: str = "none",
        normalization: str = "auto",
        hard_out: bool = True,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        precision = resolve_precision(precision)
        declared = {
            name: (each, kwargs.pop(name, None)) for name, each in impairment_settings().items()
        }
        settings = {name: each.check(x) for name, (each, x) in declared.items() if x is not None}
        super().__init__(dtype=DTYPES[precision][0], autocast=False, **kwargs)
        self.precision, self.rdtype = precision, DTYPES[precision][0]
        self.hard_out = hard_out
        self.alphabet = type(self).read_alphabet(num_bits_per_symbol, constellation)
        self.num_bits_per_symbol = self.alphabet.num_bits
        receiver = self.default_receiver if receiver is None else receiver
        options = dict(receiver_options or {})
        self.receiver_name = receiver_name(receiver) if isinstance(receiver, str) else ""
        self.receiver_kind = self._find_kind()
        self._set_frame(resource_grid, num_blocks, warmup_blocks)

        self.predistorter = predistorter
        self.tx_iqi = tx_iqi if isinstance(tx_iqi, TxIQI) else TxIQI(tx_iqi, precision=precision)
        self.rx_iqi = rx_iqi if isinstance(rx_iqi, RxIQI) else RxIQI(rx_iqi, precision=precision)
        self._set_impairments(settings, tx_impairments, rx_impairments)
        if known_name("sync", sync, SYNC_MODES) == "blind":
            settings["sync"] = "blind"
        self._arguments: dict[str, Any] = {
            "receiver": receiver,
            "receiver_options": options,
            "coderate": coderate,
            "codeword_length": codeword_length,
            "domain": self._find_domain(domain, {"cfo_hz": cfo_hz or None, **settings}),
            "cfo_hz": cfo_hz,
            "normalization": normalization,
            **settings,
        }
        self._set_channel(channel_model)

        self._needs_llrs = coderate is not None or not hard_out
        self._set_receiver(receiver, options)
        self._mapper = Mapper(
            constellation=self.alphabet.constellation(precision), precision=precision
        )
        self.encoder, data_blocks, energy = self.make_encoder(options)
        self.payload = Payload(
            self.layout,
            num_bits_per_symbol=self.num_bits_per_symbol,
            data_blocks=data_blocks,
            energy=energy,
            warmup_blocks=self.warmup_blocks,
            coderate=coderate,
            codeword_length=codeword_length,
            hard_out=hard_out,
            precision=precision,
        )
        self.coderate, self.bit_rate = self.payload.coderate, self.payload.bit_rate
        self.sync_layers = self._make_sync() if "sync" in settings else []
        build_parts(self)
        for message in setting_warnings(self, self._arguments, self._needs_llrs):
            warn(message)
        self.built = True

    def __setattr__(self, name: str, value: Any) -> None:
        is_setting = name in _ARGUMENTS or name in impairment_settings()
        if is_setting and vars(self).get("built"):
            warn_of_late_setting(self, name)
        super().__setattr__(name, value)

    @property
    def warnings(self) -> list[str]:
        """What a user should know before trusting this link's BER."""
        found = setting_warnings(self, self._arguments, self._needs_llrs)
        return [*self._grid_warnings, *self._channel_warnings, *found]

    def make_encoder(self, options: Mapping[str, Any]) -> tuple[Any, NDArray[np.int64], float]:
        """The encoder, the blocks that carry data, and the frame's energy in data blocks."""
        raise NotImplementedError

    def _find_kind(self) -> Receiver:
        own = RECEIVERS[self.default_receiver].waveform
        kind = find_receiver(self.receiver_name) if self.receiver_name else Receiver(waveform=own)
        if (kind.waveform == "differential") != (own == "differential"):
            other = "DifferentialLink" if kind.waveform == "differential" else "CoherentLink"
            raise ValueError(f"receiver {self.receiver_name!r} belongs in a {other}")
        return kind

    def _set_impairments(self, settings: Mapping[str, Any], at_tx: Parts, at_rx: Parts) -> None:
        check_timing(settings.get("timing_offset"), self.layout.symbol_length)
        self.tx_impairments = own_impairments("tx_impairments", at_tx)
        self.rx_impairments = own_impairments("rx_impairments", at_rx)
        own = {"tx": self.tx_impairments, "rx": self.rx_impairments}
        self.impairments = {
            place: built_in_impairments(place, settings, self.layout, self.precision)
            + list(own.get(place, ()))
            for place in PLACES
        }

    def _find_domain(self, domain: str | None, settings: Mapping[str, Any]) -> str:
        parts = (*self.tx_impairments, *self.rx_impairments)
        on_samples = [name for name, value in settings.items() if value is not None]
        on_samples += [name_of(part) for part in parts if isinstance(part, SampleLayer)]
        if domain is None:
            return "time" if on_samples else "frequency"
        if on_samples and known_name("domain", domain, ("frequency", "time")) != "time":
            raise ValueError(f"{on_samples[0]} needs domain='time'")
        return domain

    def _make_sync(self) -> list[Any]:
        pilots = getattr(self.encoder, "pilots", None)
        if not (pilots or takes_sync(self.receiver_kind)):
            raise ValueError("sync needs a blind or a pilot-aided receiver, not one that is told")
        return sync_layers(self.layout, self.alphabet.arguments, pilots, self.precision)

    def _set_receiver(self, receiver: Any, options: Mapping[str, Any]) -> None:
        self.receiver_layers: list[Any] = [receiver]
        if self.receiver_name:
            self.receiver_layers = receiver_chain.build_layers(
                self.receiver_kind,
                self.layout,
                modulation=self.alphabet.arguments,
                options=options,
                hard_out=not self._needs_llrs,
                precision=self.precision,
            )
        self.own_receiver: OwnReceiver | None = None
        if not self.receiver_kind.layers:
            shape = 1, self.num_rx_ant, self.layout.num_ofdm_symbols, self.layout.fft_size
            self.own_receiver = OwnReceiver(
                self.receiver_layers[0], shape, DTYPES[self.precision][1]
            )

    def _set_frame(self, grid: ResourceGrid | None, blocks: int | None, warmup: int | None) -> None:
        warmup = (
            self.receiver_kind.warmup_blocks if warmup is None else whole("warmup_blocks", warmup)
        )
        if blocks is not None:
            whole("num_blocks", blocks, 1)
        grid = make_resource_grid(1 + warmup + (blocks or DEFAULT_BLOCKS)) if grid is None else grid
        with recorded() as log:
            self.layout = BlockLayout.of(grid)
        self._grid_warnings = tuple(log)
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
                self.propagation: Any = TimeDomain(
                    *shared, cfo_hz=given["cfo_hz"], timing_offset=given.get("timing_offset", 0)
                )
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
        return self.run_frames(batch_size, no, self.draw_outside_xla(batch_size))

    def run_frames(self, batch_size: Tensor, no: Tensor, paths: Paths) -> tuple[Tensor, Tensor]:
        """`call` at the noise variance `no`, on these paths or else on new ones."""
        values = self.mixer_values()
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
        return self._soft_outputs(self._draw(batch_size, paths, stream), no, values, stream)

    def training_data(
        self, batch_size: int, *, snr_db: Levels | None = None, ebno_db: Levels | None = None
    ) -> Any:
        """An endless `tf.data.Dataset` of `((y, no), bits)`, to `fit` a receiver on.

        Args:
            batch_size: frames in each batch.
            snr_db, ebno_db: one of them. A number, a range `(low, high)` in which each frame has
                its own level, or more than two levels to choose from.

        `y` is the received grid, `no` is `[batch]`, and `bits` is `[batch, n]`: what the receiver's
        LLRs stand for, with the warm-up, and after the code if there is one.

        >>> from iqi_sionna.links import DifferentialLink
        >>> data = DifferentialLink(num_blocks=2).training_data(8, snr_db=(5, 25))
        >>> (y, no), bits = next(iter(data))
        >>> y.shape, no.shape, bits.shape
        (TensorShape([8, 1, 1, 6, 64]), TensorShape([8]), TensorShape([8, 496]))
        """
        levels = snr_db if ebno_db is None else ebno_db
        if levels is None or (ebno_db is not None and snr_db is not None):
            raise ValueError("give either ebno_db or snr_db")
        self.follow_channel()
        whole("batch_size", batch_size, 1, self._most_frames)
        draw_db = level_sampler("snr_db" if ebno_db is None else "ebno_db", levels)
        scale = 1.0 if ebno_db is None else self.ebno_to_no(0.0)
        return training_data(self, batch_size, lambda *how: scale * 10 ** (-draw_db(*how) / 10))

    def _mixer_weights(self) -> list[keras.Variable]:
        mixers = (getattr(self, name) for name in MIXERS)
        return [weight for mixer in mixers if mixer is not None for weight in mixer.weights]

    def mixer_values(self) -> list[Tensor]:
        """The mixers' weights as tensors, which XLA can read on any device."""
        return [tf.convert_to_tensor(weight) for weight in self._mixer_weights()]

    def mixers_as(self, values: Sequence[Tensor]) -> AbstractContextManager[None]:
        """Within, the mixers use these `mixer_values`."""
        return weights_as(self._mixer_weights(), values)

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
            return self._outputs(self.draw(size, paths, own), no, values, own)

        shape = self.payload.shape if self.payload.code else [self.payload.num_counted]
        return in_chunks(run, batch_size, most, (tf.TensorSpec(shape, self.rdtype),) * 2)

    def _outputs(
        self, draw: Draw, no: Tensor, values: Sequence[Tensor], stream: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        with self.mixers_as(values):
            y = self.receive(self.transmit(draw.bits, draw.channel, stream), draw.noise, no, stream)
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

    def transmit(self, bits: Tensor, channel: Tensor, stream: Tensor | None = None) -> Tensor:
        """The signal at the receiver, before noise. `stream` is the one that `draw` had."""
        symbols = tf.reshape(self._mapper(self.payload.sent(bits)), [-1, self.encoder.num_symbols])
        return self.send(self.encoder.encode(materialize(symbols)), channel, stream)

    def send(self, blocks: Quaternion, channel: Tensor, stream: Tensor | None) -> Tensor:
        """`transmit` from the encoder on."""
        return self.propagation.transmit(
            blocks,
            mixers=[mixer for mixer in (self.predistorter, self.tx_iqi) if mixer is not None],
            channel=channel,
            at_tx=chained(self.impairments["tx"], "tx", stream),
            at_antenna=chained(self.impairments["antenna"], "antenna", stream),
        )

    def receive(
        self, signal: Tensor, noise: Tensor, no: Tensor, stream: Tensor | None = None
    ) -> Quaternion:
        """The received blocks."""
        if self.sync_layers:
            return synchronise(self.sync_layers, self.record(signal, noise, no, stream))
        at_rx = chained(self.impairments["rx"], "rx", stream)
        return self.propagation.receive(signal, noise, no, self.rx_iqi, at_rx)

    def record(self, signal: Tensor, noise: Tensor, no: Tensor, stream: Tensor | None) -> Tensor:
        """The samples that `sync` gets. Their number tells nothing of the timing."""
        with drawing_from(None if stream is None else branched(stream, len(PLACES))):
            noise = self.propagation.longer(noise)
        at_rx = chained(self.impairments["rx"], "rx", stream)
        return self.propagation.samples(signal, noise, no, self.rx_iqi, at_rx)

    def side_information(self, channel: Tensor) -> tuple[Tensor, ...]:
        """What the receiver is told: nothing, if it is blind."""
        if self.receiver_kind.knows == "nothing":
            return ()
        h = self.propagation.response(channel)
        if self.receiver_kind.knows == "channel":
            return (h,)
        return receiver_chain.direct_and_image(h, self.tx_iqi, self.rx_iqi, self.predistorter)

    def detect(self, y: Quaternion, no: Tensor, known: tuple[Tensor, ...]) -> Tensor:
        """The receiver's LLRs or bits, for the counted blocks."""
        chain = self.receiver_layers
        if self.own_receiver and not isinstance(chain[0], Detector):
            chain = [self.own_receiver]
        llrs = receiver_chain.run_layers(chain, self.layout, y, no, known)
        return self.payload.counted(llrs)

    def get_config(self) -> dict[str, Any]:
        return link_config(self, self._arguments)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        return cls(**link_arguments(config))


# The channel is followed when it changes.
_ARGUMENTS = {*inspect.signature(Link.__init__).parameters} - {"channel_model"}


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
