"""The one description of a link, and the slices of it that its stages are built from.

A stage gets its slice and nothing else. So links whose slices are equal can share the stage.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from iqi_sionna._support.checks import known_name
from iqi_sionna._support.limits import DEFAULT_CODEWORD_LENGTH
from iqi_sionna.spec.constellation import NO_QAM, QAM
from iqi_sionna.spec.domains import AUTO, FREQUENCY, FREQUENCY_ICI, foreseen_domain
from iqi_sionna.spec.impairments import Position, impairment_settings
from iqi_sionna.spec.parts import ChannelSpec, Frozen, MixerSpec, ReceiverSpec
from iqi_sionna.spec.payload import IDENTITY, LOW_PEAK, REFERENCES, Frame, Payload, PilotBlocks
from iqi_sionna.spec.receivers import NO_CUSTOM_QAM, PILOT_OPTIONS
from iqi_sionna.spec.settings import DOMAINS, needing_samples

_NO_PARTS = Frozen(())


@dataclass(frozen=True)
class ImpairmentsSpec:
    """The impairments at one position: the built-in ones with `settings`, then the `custom`."""

    position: Position
    frame: Frame
    settings: Frozen
    custom: Frozen


@dataclass(frozen=True)
class SyncSpec:
    """Blind synchronisation knows the waveform, and nothing else."""

    frame: Frame
    pilots: PilotBlocks | None


@dataclass(frozen=True)
class ReceiverLayersSpec:
    receiver: ReceiverSpec
    # Without the code and the reference, and with `hard_out` as the receiver has to give it.
    payload: Payload


@dataclass(frozen=True)
class DrawSpec:
    frame: Frame
    channel: ChannelSpec
    # The model. It is `auto` only where the choice has to wait for the channel's survey.
    domain: str
    needs_samples: bool = False


@dataclass(frozen=True)
class MediumSpec:
    """What lies between the ends. It has the `draw` where that sets its length."""

    frame: Frame
    num_rx_ant: int
    domain: str
    draw: DrawSpec | None = None
    cfo_hz: float = 0.0
    timing_offset: int = 0


@dataclass(frozen=True)
class TransmitSpec:
    medium: MediumSpec
    payload: Payload
    mixers: tuple[MixerSpec, ...]
    at_tx: ImpairmentsSpec
    at_antenna: ImpairmentsSpec


@dataclass(frozen=True)
class ReceiveSpec:
    medium: MediumSpec
    mixer: MixerSpec
    at_rx: ImpairmentsSpec
    sync: SyncSpec | None


@dataclass(frozen=True)
class DetectSpec:
    layers: ReceiverLayersSpec
    num_rx_ant: int
    # Where channel state information (CSI) comes from. A blind receiver has neither.
    medium: MediumSpec | None
    mixers: tuple[MixerSpec, ...]


@dataclass(frozen=True)
class ScoreSpec:
    payload: Payload


@dataclass(frozen=True)
class TrackSpec:
    """The stage that gives the receiver's estimates of the imbalance, in place of its bits."""

    receive: ReceiveSpec
    layers: ReceiverLayersSpec


@dataclass(frozen=True)
class LinkSpec:
    """All that decides a link's counts, but for the SNR and the seed."""

    frame: Frame
    channel: ChannelSpec
    receiver: ReceiverSpec
    tx_iqi: MixerSpec
    rx_iqi: MixerSpec
    # The given ones of `cfo_hz`, `sync` and the settings of the built-in impairments.
    front_end: Frozen
    # One of `DOMAINS`. `draw` has what `auto` stands for.
    domain: str = AUTO
    coderate: float | None = None
    codeword_length: int = DEFAULT_CODEWORD_LENGTH
    hard_out: bool = True
    predistorter: MixerSpec | None = None
    tx_impairments: Frozen = _NO_PARTS
    rx_impairments: Frozen = _NO_PARTS
    # The names of those custom impairments that need time samples.
    parts_on_samples: tuple[str, ...] = ()
    # Those that a custom receiver's own layers expect, as the values of `PILOT_OPTIONS`.
    receiver_pilots: tuple[int, float, int] | None = None
    # One of `REFERENCES`, or `auto`.
    reference: str = "auto"
    # The domain that the draw stage has found, where only the channel's survey can tell.
    surveyed_domain: str | None = None

    def __post_init__(self) -> None:
        grid, kind, front_end = self.frame.grid, self.receiver.kind, self.front_end.value
        on_samples = [*needing_samples(front_end), *self.parts_on_samples]
        domain = known_name("domain", self.domain, DOMAINS)
        object.__setattr__(self, "domain", domain)
        reference = known_name("reference", self.reference, ("auto", *REFERENCES))
        object.__setattr__(self, "reference", reference)
        if on_samples and domain == FREQUENCY:
            raise ValueError(f"{on_samples[0]} needs time samples: leave out domain='frequency'")
        for mixer in self.mixers:
            count = len(mixer.imbalances)
            antennas = self.channel.num_rx_ant if mixer is self.rx_iqi else 2
            if antennas and count not in (1, antennas):
                raise ValueError(f"{mixer.name} has {count} values for {antennas} antennas")
        if self.frame.modulation in QAM and (kind.waveform == "differential" or kind.build):
            reason = NO_QAM if kind.waveform == "differential" else NO_CUSTOM_QAM
            name, modulation = self.receiver.name, self.frame.modulation
            raise ValueError(f"receiver {name!r} cannot take {modulation}: {reason}")
        if abs(front_end.get("cfo_hz", 0)) > grid.bandwidth / 2:
            raise ValueError(f"cfo_hz: must be within half the bandwidth, {grid.bandwidth / 2:g}")
        if front_end.get("timing_offset", 0) > grid.symbol_length:
            raise ValueError(
                f"timing_offset: must be at most one symbol, {grid.symbol_length} samples"
            )
        if self.has_sync and not kind.takes_sync:
            raise ValueError(
                "sync needs a blind or a pilot-aided receiver, not one with perfect channel "
                "knowledge"
            )
        if self.has_sync and not grid.cyclic_prefix_length:
            raise ValueError("sync: it needs a cyclic prefix")

    @property
    def has_sync(self) -> bool:
        return self.front_end.value.get("sync") == "blind"

    @property
    def mixers(self) -> tuple[MixerSpec, ...]:
        """The predistorter, if there is one, and the two mixers, in the signal's order."""
        return tuple(filter(None, (self.predistorter, self.tx_iqi, self.rx_iqi)))

    @cached_property
    def payload(self) -> Payload:
        kind, pilots = self.receiver.kind, None
        if kind.waveform == "pilots":
            options = {each.name: each.default for each in (*PILOT_OPTIONS, *kind.options)}
            options |= {name: x for name, x in self.receiver.options.value.items() if x is not None}
            chosen = self.receiver_pilots or [options[each.name] for each in PILOT_OPTIONS]
            pilots = PilotBlocks(self.frame.grid, *chosen)
        code = None if self.coderate is None else (self.coderate, self.codeword_length)
        is_differential = kind.waveform == "differential"
        reference = self._chosen_reference() if is_differential else IDENTITY
        return Payload(self.frame, is_differential, pilots, code, self.hard_out, reference)

    @property
    def no_at_0_db(self) -> float:
        """The noise variance at an Eb/N0 of 0 dB, with the power that the TX mixer adds.

        A `Link` finds it from its layers instead, whose weights may change.
        """
        grid = self.frame.grid
        return self.payload.no_at_0_db * self.tx_iqi.power_gain(grid.offsets / grid.fft_size)

    def _chosen_reference(self) -> str:
        """Choose the first block. The identity is an impulse, which an amplifier would clip."""
        if self.reference != "auto":
            return self.reference
        at_tx = self.impairments("tx")
        is_distorted = self.domain != FREQUENCY and (at_tx.settings.value or at_tx.custom.value)
        return LOW_PEAK if is_distorted else IDENTITY

    def surveyed_by(self, draw: Any) -> "LinkSpec":
        """Return it with what its draw stage has found, if that has been made."""
        if draw is None:
            return self
        channel = replace(self.channel, num_rx_ant=draw.sampler.survey.num_rx_ant)
        return replace(self, channel=channel, surveyed_domain=draw.domain)

    def impairments(self, position: Position) -> ImpairmentsSpec:
        """Return the impairments at this position."""
        names = impairment_settings(position)
        settings = {name: value for name, value in self.front_end.value.items() if name in names}
        custom = {"tx": self.tx_impairments, "rx": self.rx_impairments}.get(position, _NO_PARTS)
        return ImpairmentsSpec(position, self.frame, Frozen(settings), custom)

    @cached_property
    def draw(self) -> DrawSpec:
        if self.domain != AUTO:
            return DrawSpec(self.frame, self.channel, self.domain)
        has_parts = self.tx_impairments.value or self.rx_impairments.value
        needs_samples = bool(has_parts or needing_samples(self.front_end.value))
        domain = foreseen_domain(self.frame.grid, self.channel, needs_samples)
        return DrawSpec(self.frame, self.channel, domain, needs_samples and domain == AUTO)

    @property
    def transmit(self) -> TransmitSpec:
        chains = self.impairments("tx"), self.impairments("antenna")
        return TransmitSpec(self._medium, self.payload, self.mixers[:-1], *chains)

    @property
    def receive(self) -> ReceiveSpec:
        # The offsets are in the signal by now.
        medium = replace(self._medium, cfo_hz=0.0, timing_offset=0)
        # So is the ICI.
        if medium.domain == FREQUENCY_ICI:
            medium = replace(medium, domain=FREQUENCY)
        sync = SyncSpec(self.frame, self.payload.pilots) if self.has_sync else None
        return ReceiveSpec(medium, self.rx_iqi, self.impairments("rx"), sync)

    @property
    def detect(self) -> DetectSpec:
        csi, hard_out = self.receiver.kind.csi, self.hard_out and self.coderate is None
        payload = replace(self.payload, code=None, hard_out=hard_out, reference=IDENTITY)
        return DetectSpec(
            ReceiverLayersSpec(self.receiver, payload),
            self.channel.num_rx_ant,
            None if csi == "none" else self._medium,
            self.mixers if csi == "channel and imbalance" else (),
        )

    @property
    def score(self) -> ScoreSpec:
        return ScoreSpec(self.payload)

    @property
    def track(self) -> TrackSpec:
        return TrackSpec(self.receive, self.detect.layers)

    @property
    def stages(self) -> tuple[Any, ...]:
        """The slices that errors are counted through, in order."""
        return self.draw, self.transmit, self.receive, self.detect, self.score

    @property
    def _medium(self) -> MediumSpec:
        domain, front_end = self.surveyed_domain or self.draw.domain, self.front_end.value
        draw = None if domain in (FREQUENCY, FREQUENCY_ICI) else self.draw
        offsets = front_end.get("cfo_hz", 0.0), front_end.get("timing_offset", 0)
        return MediumSpec(self.frame, self.channel.num_rx_ant, domain, draw, *offsets)
