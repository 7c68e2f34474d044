"""What differential and coherent links share: a Keras model around a described pipeline."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, wraps
from typing import Any, ClassVar

import keras
import numpy as np
from keras import ops
from sionna.phy.channel import ChannelModel
from sionna.phy.mapping import Constellation
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.checks import whole
from iqi_sionna._support.limits import DEFAULT_CODEWORD_LENGTH, MAX_BATCH_ELEMENTS
from iqi_sionna._support.warnings import recorded, warn
from iqi_sionna.backend.programs import as_graph, kept_apart, without_gradients
from iqi_sionna.backend.tensors import (
    NativeLayer,
    Tensor,
    constant,
    eagerly,
    has_value,
    on_device_of,
    to_numpy,
)
from iqi_sionna.channels.catalog import build_channel, describe_channel
from iqi_sionna.layers import PreDistorter, RxIQI, TxIQI
from iqi_sionna.layers.core.base import DTYPES, resolve_precision
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.core.psk import GivenConstellation, Psk
from iqi_sionna.layers.core.sample_layer import SampleLayer
from iqi_sionna.layers.hardware.iq_imbalance import ImbalanceLike
from iqi_sionna.links import describing, fingerprints
from iqi_sionna.links.link_config import link_arguments, link_config
from iqi_sionna.links.media.impairment_chain import Parts
from iqi_sionna.links.pipeline.pipeline import Pipeline
from iqi_sionna.links.training import Snrs, snr_sampler, training_data
from iqi_sionna.plugins.registry import find_receiver
from iqi_sionna.spec.impairments import POSITIONS, impairment_settings
from iqi_sionna.spec.link_spec import LinkSpec
from iqi_sionna.spec.link_warnings import link_warnings
from iqi_sionna.spec.mixers import MIXER_SETTINGS
from iqi_sionna.spec.needs import unmet_needs
from iqi_sionna.spec.parts import ChannelSpec, Frozen, name_of
from iqi_sionna.spec.payload import IDENTITY
from iqi_sionna.spec.receivers import PILOT_SPACING, RECEIVERS, SLOW_PILOT_SPACING, TRACKING_PILOTS
from iqi_sionna.spec.resolver import (
    resolve_front_end,
    resolve_mixer,
    resolve_pilots,
    widest_pilot_spacing,
)
from iqi_sionna.spec.settings import ARGUMENT_NEEDS
from iqi_sionna.spec.spread import SpreadLike, read_spread


def on_its_device(method: Callable[..., Any]) -> Any:
    """Have a link's method make its tensors where Sionna has put the link's channel."""

    @wraps(method)
    def placed(link: Any, *args: Any, **kwargs: Any) -> Any:
        with on_device_of(link.channel_model):
            return method(link, *args, **kwargs)

    return placed


class Link(NativeLayer, keras.Model):
    """Source, transmitter, channel and receiver: `link(batch_size, ebno_db) -> (bits, bits_hat)`.

    A frame is one channel draw: a first block, `warmup_blocks` that are not counted, then
    `num_blocks` that are. Both outputs are `[batch, n]`, or `[batch, codeword, k]` when coded.

    The signal's way is: encoder, `predistorter`, `tx_iqi`, `tx_impairments`, channel,
    oscillator, noise, `rx_iqi`, DC offset, `rx_impairments`, `sync`, receiver.

    Of its settings, only `channel_model` can be assigned after the link is made.

    Args:
        receiver: a name, or a layer, model or function from `(y, no)`, `[y, no]` or `y` alone to
            the `[batch, n]` LLRs of all data blocks. `y` is `[batch, 1, num_rx_ant,
            num_ofdm_symbols, fft_size]`, with zeros on DC and the guards.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; QPSK by default.
        constellation: in its place, Sionna's or a name. A `CoherentLink` takes `16qam` to `256qam`.
        tx_iqi, rx_iqi: an `Imbalance`, a preset's name, one for each antenna, or the layer itself.
        tx_spread, rx_spread: `(dB, degrees)`, the standard deviations of Gaussian errors about
            those. Each frame and antenna then has a mixer of its own.
        device: a number, for which the spreads give one fixed set of mixers instead.
        tx_impairments, rx_impairments: layers, Sionna blocks or functions, applied in order to the
            samples `[batch, 1, num_ant, num_time_samples]`, or in the frequency domain to the grid.
        channel_model: a Sionna `ChannelModel` with two TX antennas, or a name for `make_channel`.
        resource_grid: any of Sionna's, whose length then is the frame's. Subcarriers without a
            mirror stay empty.
        num_blocks: the counted blocks of a frame; 100 by default.
        warmup_blocks: the uncounted ones before them; by default what the receiver needs, or
            those of our layers that it holds.
        receiver_options: arguments for the receiver's first layer, such as `forgetting`. The
            default `pilot_spacing` follows the channel's Doppler shift.
        tracking_pilots: subcarriers with known symbols in each data block of a coherent link with
            pilots, from which `sync` takes the phase. It is short for that receiver option.
        predistorter: a `PreDistorter` to put before the TX imbalance.
        reference: a differential frame's first block, `identity` or `low-peak`. `auto` takes the
            second if there are TX impairments on time samples.
        coderate: of a 5G LDPC code; `None` for no code.
        codeword_length: the most bits in one of its codewords.
        cfo_hz: the receiver's carrier frequency offset.
        linewidth_hz: of its phase noise.
        dc_offset_db: the power of a constant behind its mixer, over that of the signal.
        timing_offset: the samples by which a frame is late.
        sync: `blind` undoes those four without being told of them; `none` by default.
        domain: `auto` shows the interference from motion and from a short prefix, and adds none.
            `frequency` and `time` are the models of Sionna's `OFDMChannel` and `TimeChannel`.
        normalization: how the channel is brought to unit gain: `auto`, `average`, `frame`, `none`.
        hard_out: `False` gives LLRs in place of `bits_hat`, with gradients.
    """

    default_receiver: ClassVar[str]
    read_alphabet: ClassVar[Any] = Psk
    _has_been_called = False

    def __init__(
        self,
        receiver: str | Callable[..., Tensor] | None = None,
        *,
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | str | None = None,
        tx_iqi: ImbalanceLike | TxIQI = None,
        rx_iqi: ImbalanceLike | RxIQI = None,
        tx_spread: SpreadLike = None,
        rx_spread: SpreadLike = None,
        device: int | None = None,
        tx_impairments: Parts = None,
        rx_impairments: Parts = None,
        channel_model: ChannelModel | str = "rayleigh",
        resource_grid: ResourceGrid | None = None,
        num_blocks: int | None = None,
        warmup_blocks: int | None = None,
        receiver_options: Mapping[str, Any] | None = None,
        tracking_pilots: int = 0,
        predistorter: PreDistorter | None = None,
        reference: str = "auto",
        coderate: float | None = None,
        codeword_length: int = DEFAULT_CODEWORD_LENGTH,
        domain: str = "auto",
        cfo_hz: float = 0.0,
        sync: str = "none",
        normalization: str = "auto",
        hard_out: bool = True,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        precision = resolve_precision(precision)
        declared = {name: kwargs.pop(name, None) for name in impairment_settings()}
        known = [*_ARGUMENTS, *declared, *_KERAS_ARGUMENTS]
        describing.refuse_unknown(type(self).__name__, kwargs, known)
        front_end = resolve_front_end({**declared, "cfo_hz": cfo_hz, "sync": sync})
        super().__init__(dtype=DTYPES[precision][0], autocast=False, **kwargs)
        receiver = self.default_receiver if receiver is None else receiver
        options, tracking = dict(receiver_options or {}), TRACKING_PILOTS.check(tracking_pilots)
        if tracking and options.setdefault("tracking_pilots", tracking) != tracking:
            raise ValueError("give tracking_pilots once: receiver_options has another number")
        is_differential = RECEIVERS[self.default_receiver].waveform == "differential"
        described = describing.describe_receiver(receiver, options, is_differential)
        alphabet = type(self).read_alphabet(num_bits_per_symbol, constellation)
        self._constellation = GivenConstellation(num_bits_per_symbol, constellation)
        if warmup_blocks is None:
            warmup_blocks = describing.default_warmup(described, resource_grid, num_blocks)
        with recorded(mute=True) as grid_warnings:
            frame = describing.describe_frame(
                resource_grid, num_blocks, warmup_blocks, alphabet, precision
            )
        self.precision, self.rdtype, self.hard_out = precision, DTYPES[precision][0], hard_out
        self.layout, self._grid_warnings = BlockLayout.of(frame.grid), tuple(grid_warnings)
        at_tx = describing.custom_impairments("tx_impairments", tx_impairments)
        at_rx = describing.custom_impairments("rx_impairments", rx_impairments)
        given = {"tx_iqi": tx_iqi, "rx_iqi": rx_iqi, "predistorter": predistorter}
        mixers: dict[str, Any] = {
            name: describing.describe_mixer(name, mixer, precision)
            for name, mixer in given.items()
            if name != "predistorter" or mixer is not None
        }
        channel = self._describe_channel(channel_model, normalization)
        self._has_default_pilots = describing.has_default_pilots(described)
        if self._has_default_pilots:
            doppler_hz = describing.channel_doppler_hz(channel, frame)
            described = resolve_pilots(described, frame.grid, doppler_hz)
        population = {"device": device, "tx_spread": tx_spread, "rx_spread": rx_spread}
        for name, need in unmet_needs(population, ARGUMENT_NEEDS).items():
            raise ValueError(need.message(name))
        antennas = 0 if device is None else describing.rx_antennas(channel, precision)
        for end, spread in (("tx", tx_spread), ("rx", rx_spread)):
            spread, name = read_spread(f"{end}_spread", spread), f"{end}_iqi"
            mixers[name] = resolve_mixer(mixers[name], spread, device, antennas)
        spec = LinkSpec(
            frame=frame,
            channel=channel,
            receiver=described,
            front_end=front_end,
            domain=domain or "auto",
            coderate=coderate,
            codeword_length=codeword_length,
            hard_out=bool(hard_out),
            tx_impairments=Frozen(at_tx),
            rx_impairments=Frozen(at_rx),
            parts_on_samples=tuple(name_of(x) for x in at_tx + at_rx if isinstance(x, SampleLayer)),
            receiver_pilots=describing.pilots_of(receiver),
            reference=reference,
            **mixers,
        )
        if not described.name:
            self._refuse_sparse_pilots(spec)
        self.pipeline = Pipeline(spec)
        built = self.pipeline.built
        # A saved model finds its weights by these names, and by the order in which they are set.
        self.predistorter = predistorter
        self.tx_iqi, self.rx_iqi = built[spec.tx_iqi], built[spec.rx_iqi]
        self.tx_impairments, self.rx_impairments = list(at_tx), list(at_rx)
        self.impairments = {position: built[spec.impairments(position)] for position in POSITIONS}
        self._arguments: dict[str, Any] = {
            "receiver": receiver,
            "receiver_options": described.options.value,
            "coderate": coderate,
            "codeword_length": codeword_length,
            "domain": spec.domain,
            **front_end.value,
            "cfo_hz": cfo_hz,
            "normalization": normalization,
            "reference": spec.payload.reference if is_differential else "auto",
            **alphabet.arguments,
        }
        self.receiver_layers = built[spec.detect.layers]
        self.encoder = self.pipeline.transmit.bits.encoder
        self.sync_layers = self.pipeline.receive.sync_layers
        self.show_modules([*at_tx, *self.receiver_layers, *at_rx])
        self._sent_power = _sent_power(self.tx_iqi, predistorter, self.layout)

        self.resource_grid = self.layout.resource_grid(precision=precision)
        self.num_bits_per_symbol, self.receiver_name = alphabet.num_bits, described.name
        self.warmup_blocks, self.num_blocks = frame.warmup_blocks, frame.counted_blocks
        self.coderate, self.bit_rate = spec.payload.coderate, spec.payload.bit_rate
        for message in dict.fromkeys([*grid_warnings, *link_warnings(spec)]):
            warn(message)
        self.built = True
        self.show_weights()

    def __setattr__(self, name: str, value: Any) -> None:
        is_setting = name in _SETTINGS or name in impairment_settings()
        if is_setting and vars(self).get("built"):
            raise AttributeError(
                f"{name} cannot be changed after this {type(self).__name__} is made: make a new one"
            )
        # Keras would wrap these of Sionna 2, which are PyTorch modules, in layers and save them.
        if name in ("channel_model", "resource_grid") and not isinstance(value, keras.Layer):
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    @property
    def num_rx_ant(self) -> int:
        return self.pipeline.spec.channel.num_rx_ant

    @property
    def warnings(self) -> list[str]:
        """What a user should know before trusting this link's BER."""
        spec = self.pipeline.spec
        # The mixers' weights may have been set or trained since.
        now: Any = {
            x: describing.describe_mixer(x, getattr(self, x), self.precision)
            for x in MIXER_SETTINGS
        }
        found = [*self._grid_warnings, *self.pipeline.warnings]
        return list(dict.fromkeys([*found, *link_warnings(replace(spec, **now))]))

    @on_its_device
    def follow_channel(self) -> Pipeline:
        """Return the pipeline, made anew if the channel model has been changed or replaced."""
        old = self.pipeline
        self._constellation.warn_if_changed(self)
        if not old.draw.sampler.describes(self.channel_model):
            channel = self._describe_channel(self.channel_model, old.spec.channel.normalization)
            self._refuse_sparse_pilots(replace(old.spec, channel=channel))
            self.pipeline = Pipeline(replace(old.spec, channel=channel), old.built.parts_only())
            self.pipeline.draw.sampler.warn_of_new_gain(old.draw.sampler)
        return self.pipeline

    def _refuse_sparse_pilots(self, spec: LinkSpec) -> None:
        """Layers keep their pilots, so a default that was chosen for another channel may fail."""
        pilots = spec.payload.pilots
        if not (self._has_default_pilots and pilots):
            return
        doppler_hz = describing.channel_doppler_hz(spec.channel, spec.frame)
        widest = widest_pilot_spacing(spec.receiver.kind, spec.frame.grid, doppler_hz)
        if pilots.spacing > widest:
            raise ValueError(
                f"the receiver's default pilots are {pilots.spacing} blocks apart, but a Doppler "
                f"shift of {doppler_hz:.0f} Hz needs them every {widest}. State its pilot_spacing, "
                "or make a new link with this channel and the receiver's name"
            )

    def _describe_channel(self, model: ChannelModel | str, normalization: str) -> ChannelSpec:
        if isinstance(model, str):
            model = build_channel(model, bandwidth=self.layout.bandwidth, precision=self.precision)
        if not callable(model):
            raise ValueError(f"channel_model must be a Sionna ChannelModel, got {model!r}")
        self.channel_model = model
        return describe_channel(model, normalization)

    def _checked_batch_size(self, batch_size: Any) -> int:
        most = max(MAX_BATCH_ELEMENTS // self.pipeline.frame_size.elements, 1)
        return whole("batch_size", batch_size, 1, most)

    @on_its_device
    def ebno_to_no(self, ebno_db: Tensor) -> Tensor:
        """Return the noise variance at this Eb/N0.

        The data are charged for prefix, reference and pilots, and for the power that leaves the TX
        mixer, as the weights of that and of any predistorter are now.
        """
        no = self.pipeline.spec.payload.no_at_0_db * 10 ** (-ebno_db / 10)
        power = self._sent_power()
        if ops.is_tensor(no):
            return no * ops.cast(power, no.dtype)
        return no * (float(to_numpy(power)) if has_value(power) else power)

    @kept_apart
    @on_its_device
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
        given = snr_db if ebno_db is None else ebno_db
        is_tensor = any(map(ops.is_tensor, keras.tree.flatten(given)))
        db = ops.cast(given, self.rdtype) if is_tensor else constant(given, self.rdtype)
        if has_value(db) and not np.all(to_numpy(db) > -np.inf):
            raise ValueError(f"the SNR must be a number of dB, got {to_numpy(db)}")
        pipeline = self.follow_channel()
        if has_value(batch_size):
            batch_size = self._checked_batch_size(to_numpy(batch_size).item())
            self._warn_of_frozen_draws(batch_size)
        db = _one_or_one_each(db, batch_size)
        no = 10 ** (-db / 10) if ebno_db is None else self.ebno_to_no(db)
        with without_gradients() if self.hard_out else nullcontext():
            return pipeline.run(batch_size, no)

    def _warn_of_frozen_draws(self, batch_size: int) -> None:
        """At the first call. `run` and `sweep` look each time, and at the receiver too."""
        if not self._has_been_called:
            self._has_been_called = True
            with eagerly():
                fingerprints.of_parts(fingerprints.hardware(self.pipeline, batch_size))

    @on_its_device
    def training_data(
        self, batch_size: int, *, snr_db: Snrs | None = None, ebno_db: Snrs | None = None
    ) -> Any:
        """Return endless batches `((y, no), bits)`, to `fit` a receiver on.

        They come as a `tf.data.Dataset`, or on PyTorch as a `DataLoader`.

        Args:
            batch_size: frames in each batch.
            snr_db, ebno_db: one of them. A number, a range `(low, high)` in which each frame has
                its own value, or more than two values to choose from.

        `y` is the received grid, `no` is `[batch]`, and `bits` is `[batch, n]`: what the receiver's
        LLRs stand for, with the warm-up, and after the code if there is one.

        >>> from iqi_sionna.links import DifferentialLink
        >>> data = DifferentialLink(num_blocks=2).training_data(8, snr_db=(5, 25))
        >>> (y, no), bits = next(iter(data))
        >>> [list(x.shape) for x in (y, no, bits)]
        [[8, 1, 1, 6, 64], [8], [8, 496]]
        """
        snrs = snr_db if ebno_db is None else ebno_db
        if snrs is None or (ebno_db is not None and snr_db is not None):
            raise ValueError("give either ebno_db or snr_db")
        pipeline, size = self.follow_channel(), self._checked_batch_size(batch_size)
        draw_db = snr_sampler("snr_db" if ebno_db is None else "ebno_db", snrs)
        to_no = (lambda db: 10 ** (-db / 10)) if ebno_db is None else self.ebno_to_no
        return training_data(pipeline, size, lambda *how: to_no(draw_db(*how)))

    def get_config(self) -> dict[str, Any]:
        held = (
            *MIXER_SETTINGS,
            "predistorter",
            "tx_impairments",
            "rx_impairments",
            "channel_model",
        )
        plain = ("name", "warmup_blocks", "hard_out", "precision")
        arguments = {name: getattr(self, name) for name in (*held, *plain)}
        return link_config({**self._arguments, **arguments, "resource_grid": self.layout})

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        arguments = link_arguments(config)
        # An older config without a reference has the identity, whatever its impairments.
        if RECEIVERS[cls.default_receiver].waveform == "differential":
            arguments.setdefault("reference", IDENTITY)
        # One without a spacing had the same pilots on every channel.
        name, options = arguments["receiver"], arguments["receiver_options"]
        if isinstance(name, str) and PILOT_SPACING in find_receiver(name).options:
            options["pilot_spacing"] = options.get("pilot_spacing") or SLOW_PILOT_SPACING
        return cls(**arguments)


_ARGUMENTS = list(inspect.signature(Link.__init__).parameters)[1:-1]
_KERAS_ARGUMENTS = ("name", "trainable", "activity_regularizer", "input_shape", "input_dim")
# The channel is followed when it changes.
_SETTINGS = {*_ARGUMENTS} - {"channel_model"}
_SETTINGS |= {"encoder", "impairments", "receiver_layers", "sync_layers"}


def _sent_power(
    mixer: TxIQI, predistorter: PreDistorter | None, layout: BlockLayout
) -> Callable[[], Tensor]:
    """Return a function of the weights, so that graphs follow them and gradients reach them."""
    graph = as_graph(partial(mixer.power_gain, layout, predistorter))
    # The lambda hides the graph from Keras and TensorFlow, which would try to save it.
    return lambda: graph()


def _one_or_one_each(db: Tensor, batch_size: Tensor) -> Tensor:
    """Return `db` if it is one value for all frames or one for each, and else refuse it."""
    shape = list(db.shape)
    if None not in shape and math.prod(shape) == 1:
        return db
    known = {shape[0], batch_size if isinstance(batch_size, int) else None} - {None}
    if len(known) > 1 or any(size != 1 for size in shape[1:]):
        raise ValueError(
            f"give one SNR, or one for each of the batch's frames: got {shape} for a batch_size "
            f"of {batch_size}. To run several SNRs, call the link for each"
        )
    return ops.broadcast_to(db, [batch_size, *shape[1:]])
