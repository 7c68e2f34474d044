"""What `correct` takes from a channel and what it leaves, with the words for both."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from iqi_sionna.estimation import wideband
from iqi_sionna.estimation.circularity import CLEAR, Blocks, Read, from_sample, read_blocks
from iqi_sionna.estimation.dc_offset import DcOffset, find_dc_offset
from iqi_sionna.estimation.measured import Measured
from iqi_sionna.estimation.mixer_estimate import MixerEstimate
from iqi_sionna.estimation.shift import estimate_about, unless_refused
from iqi_sionna.estimation.shift_search import SHORT, find_shift, shift_doubts
from iqi_sionna.recordings.mixer.canceller import Removal

DOUBTED = "it may not be the mixer's. To remove it all the same, give its measurement to --using"
UNCLEAR = "none stands clear of what the signal gives by chance"
HIDDEN = ". A shift of the band could hide one: give --shift-hz if you know of one"


@dataclass
class Decision:
    """For one channel. `lines` say what was removed and what was left."""

    keep_dc: bool
    removal: Removal = field(default_factory=Removal)
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def about(self, shift: float) -> None:
        self.removal = self.removal._replace(shift=shift)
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
        if not found or (found.doubts() and not found.is_converter_noise()):
            return self.leave_dc("it may be a signal's carrier")
        if not found.dc.is_clear:
            return self.leave_dc(UNCLEAR)
        level = 10 * math.log10(found.dc.power / found.power)
        self.remove_dc(found.dc, f", which was at {level:.1f} dB{' and moved' * found.dc.moves}")
        if level > 0 and not self.keep_dc:
            self.warnings.append(
                "the DC offset that was removed was stronger than all the rest. If that was a "
                "signal's carrier at the centre, give --keep-dc"
            )


def decide(read: Read, count: int, stated_shift: float | None, keep_dc: bool) -> Decision:
    """From the recording alone."""
    blocks, decision = read_blocks(read, count), Decision(keep_dc)
    shift = find_shift(read, blocks) if stated_shift is None else stated_shift
    found = estimate_about(read, count, shift, blocks=blocks)
    decision.about(shift)
    if found.doubts():
        decision.leave_image(DOUBTED)
    elif found.is_clear:
        frequencies, shares = found.images()
        irr_db = -10 * math.log10(shares @ abs(found.response(frequencies)) ** 2)
        decision.remove_image(found.coefficients, found.turn, f", which was {irr_db:.1f} dB down")
    else:
        decision.leave_image(UNCLEAR + HIDDEN * (stated_shift is None))
    decision.take_own_dc(found)
    decision.warnings += found.doubts() + shift_doubts(found, shift) * (stated_shift is None)
    return decision


def decide_using(
    stored: Measured, read: Read, count: int, stated_shift: float | None, keep_dc: bool
) -> Decision:
    """From a stored measurement. The recording gives its own shift, and a DC offset that moves."""
    decision, blocks = Decision(keep_dc), unless_refused(read_blocks, read, count)
    shift = stated_shift or 0.0
    if blocks and stated_shift is None:
        shift = find_shift(read, blocks, stored.shift)
    # A shift has a phase of its own in each recording, which turns the image and the DC offset.
    is_turned = bool(shift or stored.shift)
    needs_dc = is_turned or stored.dc_drift or not stored.dc_is_clear
    dc = find_dc_offset(blocks) if blocks and not keep_dc else DcOffset(0)
    # A second pass only widens an offset's doubt, so one that is unclear by now needs none.
    is_whole = bool(is_turned or dc.moves or (needs_dc and dc.is_clear))
    found = blocks and unless_refused(_estimate, read, blocks, shift, is_whole)
    trusted = found if found and not found.doubts() else None
    turn, ratio = _compared(trusted, stored, is_turned) if trusted else (1, 1)
    if shift and stated_shift is None and not stored.shift and ratio > 2:
        # That mirror is too strong for this mixer, so it is the sender's.
        return decide_using(stored, read, count, 0.0, keep_dc)
    decision.about(shift)
    if not stored.image_is_clear:
        decision.leave_image("the measurement shows none that stands clear of its doubt")
    elif is_turned and not (trusted and trusted.is_clear):
        decision.leave_image("the recording does not show how a shift has turned it")
        decision.warnings.append(
            "the measurement was not applied. This recording or the measured one is shifted, so "
            "this one must show the image's phase, and it does not. Give --shift-hz, or record "
            "both without a shift"
        )
    else:
        decision.remove_image(stored.coefficients, turn, " that the measurement gives")
        if ratio < 0.5:
            decision.warnings.append(
                "the recording lacks the image that the measurement gives, so the correction adds "
                "one. If the band is shifted, give --shift-hz"
            )
    if needs_dc and not is_whole:
        decision.leave_dc(UNCLEAR)
    elif needs_dc or (dc.moves and trusted):
        decision.take_own_dc(found)
    else:
        decision.remove_dc(DcOffset(stored.dc), " that the measurement gives")
    return decision


def _estimate(read: Read, blocks: Blocks, shift: float, is_whole: bool) -> MixerEstimate:
    if is_whole:
        return estimate_about(read, blocks.count, shift, blocks=blocks)
    start, length = blocks.loudest(SHORT)
    return MixerEstimate(from_sample(read, start), length)


def _compared(found: MixerEstimate, stored: Measured, is_turned: bool) -> tuple[complex, float]:
    """The stored image's turn, and the recording's image over it, as near 1 as doubt allows."""
    frequencies, shares = found.images()
    gamma_r = wideband.gamma_r(stored.coefficients, frequencies)
    overlap = (shares * gamma_r.conj()) @ found.response(frequencies)
    turn = complex(np.exp(1j * np.angle(overlap))) if is_turned else 1
    mean = turn * (shares @ gamma_r) or 1e-100
    ratio, doubt = (found.gamma_r / mean).real, CLEAR * found.flat.error / abs(mean)
    return turn, float(np.clip(1, ratio - doubt, ratio + doubt))
