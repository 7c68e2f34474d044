"""What `correct` takes from a channel and what it leaves, with the words for both."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from iqi_sionna.estimation import wideband
from iqi_sionna.estimation.circularity import (
    CLEAR,
    MIN_SAMPLES,
    Blocks,
    Read,
    from_sample,
    read_blocks,
)
from iqi_sionna.estimation.dc_offset import DcOffset, find_dc_offset
from iqi_sionna.estimation.finding import find_mixer
from iqi_sionna.estimation.measured import Measured
from iqi_sionna.estimation.mixer_estimate import MixerEstimate
from iqi_sionna.estimation.shift import estimate_about, unless_refused
from iqi_sionna.estimation.shift_search import SHORT, find_shift, shift_doubts
from iqi_sionna.estimation.whole_delay import find_delay, undelayed
from iqi_sionna.recordings.mixer.canceller import Removal

DOUBTED = "it may not be the mixer's. To remove it all the same, give its measurement to --using"
UNCLEAR = "none stands clear of what the signal gives by chance"
HIDDEN = ". A shift of the band could hide one: give --shift-hz if you know of one"
MISFIT = "the measurement's does not fit this recording"
# A stored DC offset serves if it leaves no more than this share of the recording's.
DC_TOLERANCE = 0.2
# A mean of this many times the stored DC offset is a carrier, which hides whether that is there.
CARRIER = 3


@dataclass
class Decision:
    """The decision for one channel, whose `lines` say what was removed and what was left."""

    keep_dc: bool
    removal: Removal = field(default_factory=Removal)
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def align(self, delay: int, shift: float) -> None:
        self.removal = self.removal._replace(delay=delay, shift=shift)
        if delay:
            self.lines.append(f"Removed a delay of one whole sample in {'Q' if delay > 0 else 'I'}")
        if shift:
            self.lines.append(f"The mixer's centre is shifted by {shift:.6g} cycles per sample")

    def remove_image(self, coefficients: Any, turn: complex, words: str) -> None:
        self.removal = self.removal._replace(coefficients=coefficients, turn=turn)
        self.lines.append(f"Removed the image{words}")

    def leave_image(self, reason: str) -> None:
        self.lines.append(f"Left the image: {reason}")

    def remove_dc(self, dc: DcOffset, words: str) -> None:
        if self.keep_dc:
            return self.leave_dc("")
        self.removal = self.removal._replace(dc=dc)
        self.lines.append(f"Removed the DC offset{words}")

    def leave_dc(self, reason: str) -> None:
        self.lines.append(
            f"Left the DC offset: {'--keep-dc was given' if self.keep_dc else reason}"
        )

    def take_own_dc(self, found: MixerEstimate | None) -> None:
        """Remove the DC offset that the recording shows, unless that may be a signal's carrier."""
        if not found or _may_hold_carrier(found):
            return self.leave_dc("it may be a signal's carrier")
        if not found.dc.is_clear:
            return self.leave_dc(UNCLEAR)
        level = 10 * math.log10(found.dc.power / found.power)
        moved = " and moved" if found.dc.moves else ""
        self.remove_dc(found.dc, f", which was at {level:.1f} dB{moved}")
        if level > 0 and not self.keep_dc:
            self.warnings.append(
                "the DC offset that was removed was stronger than all the rest. If that was a "
                "signal's carrier at the centre, give --keep-dc"
            )


def decide(read: Read, count: int, stated_shift: float | None, keep_dc: bool) -> Decision:
    """Decide from the recording alone."""
    decision, (found, delay, shift) = Decision(keep_dc), find_mixer(read, count, stated_shift)
    decision.align(delay, shift)
    if found.doubts():
        decision.leave_image(DOUBTED)
    elif found.is_clear:
        frequencies, shares = found.images()
        irr_db = -10 * math.log10(shares @ abs(found.response(frequencies)) ** 2)
        decision.remove_image(found.coefficients, found.turn, f", which was {irr_db:.1f} dB down")
    else:
        decision.leave_image(UNCLEAR + HIDDEN if stated_shift is None else UNCLEAR)
    decision.take_own_dc(found)
    decision.warnings += found.doubts()
    if stated_shift is None:
        decision.warnings += shift_doubts(found, shift)
    return decision


def decide_using(
    stored: Measured, recorded: Read, count: int, stated_shift: float | None, keep_dc: bool
) -> Decision:
    """Apply a stored measurement as far as the recording does not contradict it.

    The recording gives its own shift, and its own DC offset where that moves or is another.
    """
    decision, blocks = Decision(keep_dc), unless_refused(read_blocks, recorded, count)
    delay = find_delay(recorded, blocks, stored.delay_samples) if blocks else stored.delay_samples
    read = undelayed(recorded, delay)
    if delay:
        blocks = unless_refused(read_blocks, read, count)
    shift = stated_shift or 0.0
    if blocks and stated_shift is None:
        shift = find_shift(read, blocks, stored.shift)
    # A shift has a phase of its own in each recording, which turns the image and the DC offset.
    is_turned = bool(shift or stored.shift)
    lacks_dc = bool(is_turned or stored.dc_drift or not stored.dc_is_clear)
    dc = DcOffset(0) if keep_dc else _first_dc(read, count, blocks)
    # A second pass only widens an offset's doubt, so one that is unclear by now needs none.
    is_whole = is_turned or dc.moves or (dc.is_clear and (lacks_dc or not _fits(stored.dc, dc)))
    found = blocks and unless_refused(_estimate, read, blocks, shift, is_whole)
    image = _compared(found, stored, is_turned)
    if not is_whole and stored.image_is_clear and image.is_open and count > SHORT:
        image = _compared(unless_refused(_estimate, read, blocks, shift, True), stored, is_turned)
    if shift and stated_shift is None and not stored.shift and image.is_stronger:
        # That mirror is too strong for this mixer, so it is the sender's.
        return decide_using(stored, recorded, count, 0.0, keep_dc)
    decision.align(delay, shift)
    _decide_image(decision, stored, image, is_turned)
    if found and is_whole:
        dc = found.dc
    is_own_better = lacks_dc or (dc.moves and found and not found.doubts())
    if not is_own_better and (_fits(stored.dc, dc) or _is_under_carrier(stored.dc, dc, found)):
        decision.remove_dc(DcOffset(stored.dc), " that the measurement gives")
    elif found and is_whole:
        decision.take_own_dc(found)
    else:
        decision.leave_dc(UNCLEAR if lacks_dc else MISFIT)
    return decision


class _Comparison(NamedTuple):
    """The recording's image is `factor` times the stored one, once that is turned by `turn`."""

    turn: complex = 1
    factor: float = 1.0
    error: float = math.inf
    # Whether the recording shows an image by itself.
    is_shown: bool = False

    @property
    def is_missing(self) -> bool:
        """Tell whether the stored image is refuted, and its removal may do harm."""
        # Removing it adds more than it takes if under half of it is there.
        doubt = CLEAR * self.error
        return self.factor + doubt < 1 and self.factor - doubt < 0.5

    @property
    def is_open(self) -> bool:
        """Tell whether the stored image looks doubtful, so that more samples may refute it."""
        return self.factor < 0.75 and not self.is_missing

    @property
    def is_stronger(self) -> bool:
        return self.factor - CLEAR * self.error > 2


def _compared(found: MixerEstimate | None, stored: Measured, is_turned: bool) -> _Comparison:
    if not found or found.doubts():
        return _Comparison()
    frequencies, shares = found.images()
    gamma_r = wideband.gamma_r(stored.coefficients, frequencies)
    overlap = (shares * gamma_r.conj()) @ found.response(frequencies)
    turn = complex(np.exp(1j * np.angle(overlap))) if is_turned else 1
    return _Comparison(turn, *found.factor_on(turn * gamma_r), found.is_clear)


def _decide_image(
    decision: Decision, stored: Measured, image: _Comparison, is_turned: bool
) -> None:
    if not stored.image_is_clear:
        decision.leave_image("the measurement shows none that stands clear of its doubt")
    elif is_turned and not image.is_shown:
        decision.leave_image("the recording does not show how a shift has turned it")
        decision.warnings.append(
            "the measurement was not applied. This recording or the measured one is shifted, so "
            "this one must show the image's phase, and it does not. Give --shift-hz, or record "
            "both without a shift"
        )
    elif image.is_missing:
        decision.leave_image(MISFIT)
        decision.warnings.append(
            "the recording lacks the image that the measurement gives, so that was not removed. "
            "Leave out --using to remove the recording's own, or give --shift-hz if it is shifted"
        )
    else:
        decision.remove_image(stored.coefficients, image.turn, " that the measurement gives")


def _estimate(read: Read, blocks: Blocks, shift: float, is_whole: bool) -> MixerEstimate:
    if is_whole:
        return estimate_about(read, blocks.count, shift, blocks=blocks)
    start, length = blocks.loudest(SHORT)
    return MixerEstimate(from_sample(read, start), length)


def _first_dc(read: Read, count: int, blocks: Blocks | None) -> DcOffset:
    """Return the DC offset of the first pass, or a rough one if that refused the recording."""
    if blocks:
        return find_dc_offset(blocks)
    z = read(0, min(count, MIN_SAMPLES)).astype(complex)
    return DcOffset(complex(z.mean()), float(z.std()) / CLEAR)


def _fits(stored: complex, own: DcOffset) -> bool:
    return abs(own.mean - stored) <= max(CLEAR * own.error, DC_TOLERANCE * abs(own.mean))


def _is_under_carrier(stored: complex, own: DcOffset, found: MixerEstimate | None) -> bool:
    """Tell whether a signal's carrier can explain why the recording's mean is another."""
    is_plausible = abs(own.mean) > min(CARRIER * abs(stored), abs(own.mean - stored))
    return is_plausible and (not found or _may_hold_carrier(found))


def _may_hold_carrier(found: MixerEstimate) -> bool:
    return bool(found.doubts()) and not found.is_converter_noise()
