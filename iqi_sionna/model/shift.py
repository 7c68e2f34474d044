"""A shift of the band behind the mixer, which moves the mirror's centre and the DC offset.

Shifts are in cycles per sample, and their phase is 0 at the first sample.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft

from iqi_sionna.model import wideband
from iqi_sionna.model.circularity import Blocks, Read, Samples, from_sample
from iqi_sionna.model.mirror_lines import mirror_centres
from iqi_sionna.model.mixer_estimate import MixerEstimate

# Samples of the two excerpts that are searched. The first is quick; the second finds a weak image.
SHORT, LONG = 2**16, 2**20
# An image about a centre that was searched for must have this many standard errors.
SURE = 4.0
# The image's phase is read in at most this many slots, of at most this many samples.
SLOTS, SLOT_SAMPLES = 256, 2048
# Each stretch over which the phase is followed is this many times the last. More take fewer steps;
# fewer are safer from a slip by a whole turn.
GROWTH = 16
# A line stands out if it has this many times the power of any that is left without it.
STANDS_OUT = 8
# The share that a shift must add to the image's power: that of a tenth of a radian in all.
LEAST_GAIN = 1e-3
# A sender that is not locked to the receiver is hardly ever tuned closer to it than this.
CLOSEST_SENDER = 1e-5


def carrier(shift: float, start: int, length: int) -> Samples:
    """`exp(2j pi shift n)` over a stretch, in single precision."""
    coarse, fine = (
        np.exp(2j * np.pi * (shift * n % 1)).astype(np.complex64)
        for n in (np.arange(start, start + length, 256), np.arange(256))
    )
    return np.outer(coarse, fine).ravel()[:length]


def unshifted(read: Read, shift: float) -> Read:
    """The samples as they left the mixer."""
    return (lambda *stretch: read(*stretch) * carrier(-shift, *stretch)) if shift else read


def estimate_about(
    read: Read, count: int, shift: float, turns: float | None = None, blocks: Blocks | None = None
) -> MixerEstimate:
    """The mixer behind which the band was shifted. `blocks` are those of `read`."""
    blocks = None if shift else blocks
    return MixerEstimate(
        unshifted(read, shift), count, turns, blocks=blocks, is_shifted=bool(shift)
    )


def unless_refused(estimate: Callable[..., Any], *arguments: Any) -> Any:
    """An estimate, or `None` if the samples are too few, constant or as good as real."""
    with suppress(ValueError):
        return estimate(*arguments)
    return None


def shift_doubts(found: MixerEstimate, shift: float) -> list[str]:
    """Why a shift that was found may be none."""
    doubt = (
        "the signal is centred on the mirror, so the image may be its sender's, and the shift a "
        "carrier offset. State the shift with --shift-hz, which is 0 if the radio makes none"
    )
    return [doubt] if abs(shift) > CLOSEST_SENDER and found.is_centred() else []


def find_shift(
    read: Read,
    blocks: Blocks,
    hint: float = 0.0,
    is_possible: Callable[[float], bool] = lambda shift: True,
) -> float:
    """That of the recording with these `blocks`, or 0 if it shows none. `hint` is tried too."""
    short, long = blocks.loudest(SHORT), blocks.loudest(LONG)

    def search(excerpt: tuple[int, int], hints: list[float]) -> Iterator[float]:
        for centre in mirror_centres(read(*excerpt)) + hints:
            if abs(centre) * excerpt[1] < 0.4:
                return
            if not is_possible(centre):
                continue
            centre, _ = _sharpened(read, blocks, centre, *excerpt, reach=2)
            if _image(read, centre, *excerpt):
                shift, _ = _followed(read, blocks, centre, *excerpt)
                found = _image(read, shift, *long)
                if found and not _is_centre_at_zero(read, shift, found, *long):
                    yield shift

    hints = [hint] if hint else []
    if shift := next(search(short, hints), 0.0):
        return shift
    shift, stands_out = _followed(read, blocks, 0.0, *short)
    if stands_out and (not shift or _image(read, shift, *long)):
        return shift
    return next(search(long, hints), 0.0) if long != short else 0.0


def _image(read: Read, shift: float, start: int, length: int) -> MixerEstimate | None:
    """The estimate from an excerpt, if that surely shows a mixer's image about `shift`."""
    found = unless_refused(estimate_about, from_sample(read, start), length, shift)
    if not found or found.doubts():
        return None
    # The square of a looped frame has many lines, and the search has picked the highest.
    return found if found.clarity > SURE * (2 if found.repeats > 1 else 1) else None


def _is_centre_at_zero(
    read: Read, shift: float, found: MixerEstimate, start: int, length: int
) -> bool:
    """Whether the mixer shows at 0 too, once the image about `shift` is gone: the sender's, then."""
    z = unshifted(from_sample(read, start), shift)(0, length) - found.dc.over(0, length)
    z = (z + found.gamma_r * z.conj()) * carrier(shift, 0, length)

    def rest(at: int, n: int) -> Samples:
        return z[at : at + n]

    if not (at_zero := unless_refused(MixerEstimate, rest, length)):
        return False
    if at_zero.is_clear and not at_zero.doubts() and abs(shift) * length > 2:
        return True
    # A shift leaves no DC offset at 0, but for the little that rounding may give.
    dc, image = at_zero.dc, abs(found.gamma_r) ** 2 * found.power
    least = max(found.dc.power, 0 if shift_doubts(found, shift) else image)
    return dc.is_clear and dc.power > least


def _followed(
    read: Read, blocks: Blocks, shift: float, start: int, length: int
) -> tuple[float, bool]:
    """`_sharpened` over an excerpt, and then over ever more of the recording around it."""
    count, middle = blocks.count, start + length // 2
    shift, stands_out = _sharpened(read, blocks, shift, start, length, reach=1)
    while length < count - 32:
        reach = max(min(GROWTH, count / length) / 2, 1)
        length = min(GROWTH * length, count)
        start = int(np.clip(middle - length // 2, 0, count - length))
        shift, stands_out = _sharpened(read, blocks, shift, start, length, reach)
    return shift, stands_out


def _sharpened(
    read: Read, blocks: Blocks, shift: float, start: int, length: int, reach: float
) -> tuple[float, bool]:
    """The shift that holds the image's phase still over a stretch, and whether that stands out.

    The image may turn `reach` times over the stretch at the `shift` that is given.
    """
    times, products, powers = _slots(read, blocks, shift, start, length)
    image, times = products.sum(axis=1), (times - start) / length

    def heights(x: Any, turns: Any) -> Any:
        return abs(np.exp(-2j * np.pi * np.multiply.outer(turns, times)) @ x) ** 2

    best = 0.0
    for width, points in ((reach, 16 * int(reach) + 17), *((8.0**-n, 17) for n in range(1, 6))):
        turns = best + np.linspace(-width, width, points)
        best = float(turns[heights(image, turns).argmax()])
    line = powers * np.exp(2j * np.pi * best * times)
    line *= np.vdot(line / (powers + 1e-300), image) / (powers.sum() + 1e-300)
    least = STANDS_OUT * heights(image - line, np.arange(-8, 8.1, 0.25)).max()
    if shift:
        # With a weak image this is the best there is, even if it does not stand out.
        is_better = heights(image, best) > least / 4
    else:
        # A sweep's image turns too, with a skew. At any one frequency, it does not.
        each = heights(products, np.array([0, best])).sum(axis=1)
        gain = heights(image, best) - heights(image, 0.0)
        is_better = gain > least and each[1] > (1 + LEAST_GAIN) * each[0]
    best *= bool(is_better)
    return shift + best / (2 * length), bool(heights(image, best) > least)


def _slots(
    read: Read, blocks: Blocks, shift: float, start: int, length: int
) -> tuple[Any, Any, Any]:
    """Times, the weighted `Z(f) Z(-f)` about `shift` as `[slot, pair]`, and each slot's power."""
    size = min(wideband.FFT_SIZE, 2 ** int(np.log2(length / 32)))
    hop = size // 2
    step = hop * int(np.clip(-(-length // (SLOTS * hop)), 1, SLOT_SAMPLES // hop))
    starts = np.arange(start, start + length - step - hop + 1, step)
    if len(starts) > SLOTS:
        # Evenly in energy, so that bursts get the slots.
        energy = blocks.energy(starts + step)
        marks = np.linspace(blocks.energy(start), energy[-1], SLOTS + 2)[1:-1]
        starts = starts[np.unique(np.searchsorted(energy, marks))]
    z = np.array([read(int(at), step + hop) for at in starts])
    z = (z / (abs(z).max() or 1)).astype(np.complex64) * carrier(-shift, 0, step + hop)
    frames = sliding_window_view(z, size, axis=1)[:, ::hop] * wideband.hann(size).astype(np.float32)
    # The first pairs hold the DC offset, which has a phase of its own.
    sums = np.array(wideband.pair_sums(fft(frames, overwrite_x=True))[:4], float)[..., 2:]
    total, difference = sums[[0, 3]].sum(axis=1)
    weights = total / (total**2 - difference**2 + 1e-12 * total.max() ** 2 + 1e-300)
    products = (sums[1] + 1j * sums[2]) * np.exp(-4j * np.pi * (shift * starts % 1))[:, None]
    return starts + (step + hop) / 2, products * weights, sums[0] @ weights
