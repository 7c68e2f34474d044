"""Finding the shift of a band from its image, and telling that from what only looks like one."""

from collections.abc import Callable

import numpy as np

from iqi_sionna.estimation.circularity import Blocks, Read, from_sample, solve_gamma_r
from iqi_sionna.estimation.image_phase import followed, sharpened
from iqi_sionna.estimation.mirror_lines import mirror_centres
from iqi_sionna.estimation.mixer_estimate import MixerEstimate
from iqi_sionna.estimation.shift import carrier, estimate_about, unless_refused, unshifted

# Samples of the two excerpts that are searched. The first is quick; the second finds a weak image.
SHORT, LONG = 2**16, 2**20
# A centre that turns less often than this in an excerpt cannot be told from 0 by its line.
AT_ZERO = 0.4
# An image about a centre that was searched for must have this many standard errors.
SURE = 4.0
# Its greatest amplitude, which is an IRR of 10 dB. A stronger one is rather the signal's own.
STRONGEST = 0.316
# A sender that is not locked to the receiver is hardly ever tuned closer to it than this.
CLOSEST_SENDER = 1e-5
# A signal is centred if its two sides have this share of its power in common. Fading lowers it.
CENTRED = 0.4


def shift_doubts(found: MixerEstimate, shift: float) -> list[str]:
    """Return why a shift that was found may be none."""
    doubt = (
        "the signal is centred on the mirror, so the image may be its sender's, and the shift a "
        "carrier offset. State the shift with --shift-hz, which is 0 if the radio makes none"
    )
    return [doubt] if abs(shift) > CLOSEST_SENDER and found.centredness() > CENTRED else []


def find_shift(
    read: Read,
    blocks: Blocks,
    hint: float = 0.0,
    is_possible: Callable[[float], bool] = lambda shift: True,
) -> float:
    """Return the shift of the recording with these `blocks`, or 0. `hint` is tried too."""
    short, long = blocks.loudest(SHORT), blocks.loudest(LONG)

    def search(excerpt: tuple[int, int]) -> float:
        centres = []
        for line in mirror_centres(read(*excerpt)) + ([hint] if hint else []):
            # A looped frame can bend the line of a mirror at 0 by a bin, which sharpening undoes.
            is_off = abs(line) * excerpt[1] > AT_ZERO
            centre = sharpened(read, blocks, line, *excerpt) if is_off else 0.0
            # What is weaker than a mirror at 0 does not count.
            if abs(centre) * excerpt[1] <= AT_ZERO:
                break
            if is_possible(centre):
                centres.append(centre)
        images = {centre: _image(read, centre, *excerpt) for centre in centres}
        mirrors = {centre: found for centre, found in images.items() if found}
        # A sender's image lies about the signal's own centre.
        for centre in sorted(mirrors, key=lambda x: round(mirrors[x].centredness(), 2)):
            shift, _ = followed(read, blocks, centre, *excerpt)
            if not _is_centre_at_zero(from_sample(read, long[0]), long[1], shift, mirrors[centre]):
                return shift
        return 0.0

    shift = search(short)
    if shift:
        return shift
    shift, stands_out = followed(read, blocks, 0.0, *short)
    if stands_out and (not shift or _image(read, shift, *long)):
        return shift
    return search(long) if long != short else 0.0


def _image(read: Read, shift: float, start: int, length: int) -> MixerEstimate | None:
    """Return the estimate from an excerpt, if that surely shows a mixer's image about `shift`."""
    found = unless_refused(estimate_about, from_sample(read, start), length, shift)
    if not found or found.doubts() or abs(found.gamma_r) > STRONGEST:
        return None
    # The square of a looped frame has many lines, and the search has picked the highest.
    return found if found.clarity > SURE * (2 if found.repeats > 1 else 1) else None


def _is_centre_at_zero(read: Read, length: int, shift: float, found: MixerEstimate) -> bool:
    """Tell whether the mixer shows at 0, so that the image about `shift` is the sender's."""
    if abs(shift) * length < 2:
        return False
    z = unshifted(read, shift)(0, length)
    z = z * found.power**-0.5
    dc = z.mean()
    z -= dc
    gamma_r = complex(solve_gamma_r(np.mean(z * z), np.mean(abs(z) ** 2)))
    z = (z + gamma_r * z.conj()) * carrier(shift, 0, length)
    at_zero = unless_refused(MixerEstimate, lambda at, n: z[at : at + n], length)
    if not at_zero:
        return False
    if at_zero.is_clear and not at_zero.doubts():
        return True
    # A shift leaves no DC offset at 0, but for the little that rounding may give.
    rounding = 0 if shift_doubts(found, shift) else abs(found.gamma_r) ** 2
    # One that moves may be what is left of that at the shift.
    is_steady = at_zero.dc.is_clear and not at_zero.dc.moves
    return bool(is_steady and at_zero.dc.power > max(abs(dc) ** 2, rounding))
