"""What a user should know before trusting a link's BER, as far as its description tells."""

from collections.abc import Iterator

import numpy as np

from iqi_sionna._support.limits import DEFAULT_CODEWORD_LENGTH
from iqi_sionna.spec.constellation import MODULATIONS
from iqi_sionna.spec.link_spec import LinkSpec
from iqi_sionna.spec.needs import unmet_needs
from iqi_sionna.spec.payload import LOW_PEAK
from iqi_sionna.spec.settings import ARGUMENT_NEEDS

# Sample rates within this share of each other count as one.
SAME_RATE = 0.05
# An image below this IRR causes errors until a receiver has learnt it.
STRONG_IMAGE_IRR_DB = 20
_TO_UNDO = {
    "cfo_hz": "a carrier offset",
    "linewidth_hz": "phase noise",
    "dc_offset_db": "a DC offset",
    "timing_offset": "a timing offset",
}


def link_warnings(spec: LinkSpec, counts_errors: bool = True) -> list[str]:
    """Return all the warnings. A short warm-up only matters where errors are counted."""
    settling = _warmup_warnings(spec) if counts_errors else ()
    return [
        *_receiver_warnings(spec),
        *_mixer_warnings(spec),
        *settling,
        *_sync_warnings(spec),
        *spec.frame.grid.warnings(),
        *_idle_arguments(spec),
    ]


def _receiver(spec: LinkSpec) -> str:
    return f"receiver {spec.receiver.name!r}" if spec.receiver.name else "the receiver"


def _receiver_warnings(spec: LinkSpec) -> Iterator[str]:
    kind, tx, reason = spec.receiver.kind, spec.tx_iqi.imbalances, None
    if any(each.is_selective for each in (*tx, *spec.rx_iqi.imbalances)):
        reason = "is frequency-selective"
    elif len(set(tx)) > 1 or spec.tx_iqi.spread:
        reason = "differs between the TX antennas"
    if reason and kind.scalar_model:
        yield (
            f"the model of {_receiver(spec)} does not hold: it assumes one flat imbalance at each "
            f"end, and this one {reason}. Use 'wl' or 'pair'"
        )
    has_tx_image = spec.tx_iqi.spread or (any(each.beta for each in tx) and not spec.predistorter)
    if spec.receiver.name == "rx-only" and has_tx_image:
        yield "receiver 'rx-only' leaves the TX image. Use 'wl', 'pb' or 'pair' to remove both"
    if spec.receiver.custom and spec.reference == "auto" and spec.payload.reference == LOW_PEAK:
        yield (
            "this link has TX impairments on samples, so its reference block is not the identity. "
            f"If {_receiver(spec)} relies on that, give reference='identity'; else 'low-peak'"
        )
    if spec.front_end.value.get("cfo_hz") and kind.csi != "none":
        yield (
            f"{_receiver(spec)} is given the carrier offset, as a part of the true channel. Blind "
            "and pilot-aided receivers are not, so a comparison with them favours it"
        )


def _mixer_warnings(spec: LinkSpec) -> Iterator[str]:
    bandwidth = spec.frame.grid.bandwidth
    for name, mixer in ((x.name, each) for x in spec.mixers for each in x.imbalances):
        if mixer.sample_rate and abs(mixer.sample_rate / bandwidth - 1) > SAME_RATE:
            yield (
                f"{name} was measured at a sample rate of {mixer.sample_rate / 1e6:g} MHz, and "
                f"this link has {bandwidth / 1e6:g} MHz. Its filters and skew are stretched to "
                "the link's band, which a real mixer's are not: measure at the link's rate"
            )
        delay = int(np.argmax(np.abs(mixer.i_filter))) - mixer.early_taps
        if delay > 0:
            yield (
                f"the filters of {name} delay by {delay} samples, which uses up the cyclic prefix "
                "and which the receiver 'coherent' is not told. If they are from a measurement, "
                "read it again with Imbalance.from_measurement; else give early_taps"
            )


def _warmup_warnings(spec: LinkSpec) -> Iterator[str]:
    kind, options, warmup = spec.receiver.kind, spec.receiver.options, spec.frame.warmup_blocks
    startup, settling = kind.startup_blocks(options.value), _learning_blocks(spec)
    if warmup < startup:
        yield (
            f"{_receiver(spec)} runs as 'wl' for its first {startup} blocks, and a warm-up "
            f"of {warmup} counts some of them. Raise warmup_blocks to measure it alone"
        )
    elif not startup and warmup < settling / 2:
        yield (
            f"{_receiver(spec)} is still settling after a warm-up of {warmup}, "
            f"which adds errors. Raise warmup_blocks to {settling} for its steady state"
        )


def _learning_blocks(spec: LinkSpec) -> int:
    """Return the blocks in which the receiver settles. Most of its errors are in the first half."""
    kind = spec.receiver.kind
    if kind.build:
        return kind.warmup_blocks
    irr_db = min(each.irr_db for mixer in spec.mixers for each in mixer.imbalances)
    if irr_db > STRONG_IMAGE_IRR_DB or not kind.settling_blocks(spec.receiver.options.value):
        return 0
    return kind.learning_blocks * 2 ** max(MODULATIONS[spec.frame.modulation] - 2, 0)


def _sync_warnings(spec: LinkSpec) -> Iterator[str]:
    front_end, reach = spec.front_end.value, spec.frame.grid.bandwidth / 4
    # A DC offset of 0 dB is a strong one.
    present = [
        text
        for name, text in _TO_UNDO.items()
        if front_end.get(name) or (name == "dc_offset_db" and name in front_end)
    ]
    untold = [text for text in present if text != _TO_UNDO["cfo_hz"]]
    if spec.has_sync:
        if abs(front_end.get("cfo_hz", 0)) > reach:
            yield f"sync finds a carrier offset of up to {reach:g} Hz, and this one is more"
    elif spec.receiver.kind.takes_sync:
        if present:
            yield f"nothing undoes {' and '.join(present)}: choose the sync 'blind'"
    elif untold:
        yield (
            f"{_receiver(spec)} is not told of {' and '.join(untold)}, and cannot synchronise. "
            "Use 'coherent-wl' with the sync 'blind'"
        )


def _idle_arguments(spec: LinkSpec) -> list[str]:
    """Return a message for each argument of a `Link` that has no effect."""
    receiver = spec.receiver
    values = {"kind": receiver.kind, "coderate": spec.coderate, "reference": spec.reference}
    values["receiver"] = receiver.name
    if spec.codeword_length != DEFAULT_CODEWORD_LENGTH:
        values["codeword_length"] = spec.codeword_length
    # A receiver that is given as a layer is made already, so only its link's pilots take options.
    if not receiver.name:
        options = receiver.options.value
        if receiver.kind.waveform == "coherent":
            values |= options
        elif options and (receiver.kind.waveform == "differential" or spec.receiver_pilots):
            values["receiver_options"] = options
    return [need.message(name) for name, need in unmet_needs(values, ARGUMENT_NEEDS).items()]
