"""The NumPy reference behind `reference_ber.csv`. It shares no code with the package.

`python tools/reference_link.py` recomputes the table and prints it beside the stored values. The
stored values come from other frames, so the two agree within their uncertainty, not exactly.

An Alamouti matrix `[[a, b], [-b*, a*]]` is an array `[2, ...]` that holds `(a, b)`. Subcarriers
are the 62 active ones in rising order, so the mirror is a reversal.
"""

import argparse
import csv
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.generic]
# `alpha` and `beta` of `x -> alpha x + beta x*`.
Mixer = tuple[complex, complex]

FFT_SIZE, PREFIX, BANDWIDTH_HZ, CARRIER_HZ = 64, 16, 5e6, 2.5e9
BINS = np.r_[-31:0, 1:32]
RAYS = 32
# Delays in seconds and powers in dB.
PROFILES = {
    "rayleigh": (np.arange(8) / BANDWIDTH_HZ, np.zeros(8)),
    "itu-va": (np.array([0, 310, 710, 1090, 1730, 2510]) * 1e-9, -np.array([0, 1, 9, 10, 15, 20])),
}
# Gain in dB and phase in degrees, in the paper's convention.
IMBALANCES = {"none": (0, 0), "moderate": (0.5, 3), "severe": (1, 5)}
ORDERS = {"qpsk": 4, "8psk": 8}
# The RLS's forgetting for each block.
FORGETTING = {"wl": 0.81, "pb": 0.81}
WARMUP_BLOCKS = 100

with Path(__file__).with_name("reference_ber.csv").open() as file:
    ROWS = list(csv.DictReader(file))


def mul(x: Array, y: Array) -> Array:
    return np.stack([x[0] * y[0] - x[1] * y[1].conj(), x[0] * y[1] + x[1] * y[0].conj()])


def herm(x: Array) -> Array:
    return np.stack([x[0].conj(), -x[1]])


def norm2(x: Array) -> Array:
    return (x.real**2 + x.imag**2).sum(0)


def inv(x: Array) -> Array:
    return herm(x) / (norm2(x) + 1e-20)


def bar(x: Array) -> Array:
    return x[..., ::-1].conj()


def mixer(gain_db: float, phase_deg: float) -> Mixer:
    g, p = 10 ** (gain_db / 10) - 1, np.radians(phase_deg) / 2
    return np.cos(p) + 1j * g * np.sin(p), g * np.cos(p) - 1j * np.sin(p)


def psk(index: Array, order: int) -> Array:
    return (np.exp(2j * np.pi * np.arange(order) / order) / np.sqrt(2))[index]


def slice_psk(x: Array, order: int) -> Array:
    return np.rint(np.angle(x) * order / (2 * np.pi)).astype(int) % order


def bit_errors(i: Array, j: Array) -> Array:
    """The bits in which the Gray labels of two points differ, up to 8PSK."""
    differing = i ^ (i >> 1) ^ j ^ (j >> 1)
    return sum((differing >> bit) & 1 for bit in range(3))


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], variance: float) -> Array:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * np.sqrt(variance / 2)


def channel(
    rng: np.random.Generator, profile: str, speed_kmh: float, frames: int
) -> Callable[[float], Array]:
    """The response `[antenna, frame, subcarrier]` as a function of the OFDM symbol's number."""
    delays, powers_db = PROFILES[profile]
    power = 10 ** (powers_db / 10)
    phases = np.exp(-2j * np.pi * delays[:, None] * BINS * BANDWIDTH_HZ / FFT_SIZE)
    steering = np.sqrt(power / power.sum())[:, None] * phases
    if not speed_kmh:
        static = gaussian(rng, (2, frames, len(delays)), 1) @ steering
        return lambda _: static
    gain = gaussian(rng, (2, frames, len(delays), RAYS), 1 / RAYS)
    doppler = speed_kmh / 3.6 / 299_792_458 * CARRIER_HZ * (FFT_SIZE + PREFIX) / BANDWIDTH_HZ
    omega = 2 * np.pi * doppler * np.cos(rng.uniform(0, 2 * np.pi, gain.shape))
    return lambda t: (gain * np.exp(1j * omega * t)).sum(-1) @ steering


def link(
    rng: np.random.Generator,
    response: Callable[[float], Array],
    order: int,
    snr_db: float,
    iqi: Mixer,
    coherent: bool,
) -> Iterator[tuple[Array, Array]]:
    """Each received block and the indices of its symbols, with `iqi` at both ends."""
    alpha, beta = iqi
    s = np.zeros_like(response(0))
    s[0], time = 1, 0
    while True:
        index = rng.integers(order, size=s.shape)
        s = psk(index, order) if coherent else mul(s, psk(index, order))
        columns = np.stack([s[0], -s[1].conj()]), np.stack([s[1], s[0].conj()])
        sent = [alpha * x + beta * bar(x) for x in columns]
        z = np.stack([(response(time + t) * sent[t]).sum(0) for t in (0, 1)])
        z += gaussian(rng, z.shape, 10 ** (-snr_db / 10))
        yield alpha * z + beta * bar(z), index
        time += 2


def genie_gamma(h: Array, iqi: Mixer) -> Array:
    """The `Gamma` for which `Z + Gamma bar(Z)` has no image."""
    alpha, beta = iqi
    direct = alpha * alpha * h + beta * np.conj(beta) * bar(h)
    image = alpha * beta * h + beta * np.conj(alpha) * bar(h)
    return -mul(image, inv(bar(direct)))


def mirror_gamma(gamma: Array, gamma_t: complex) -> Array:
    """Each subcarrier's `Gamma` from its mirror's, once the RX image is gone."""
    x = inv(bar(gamma))
    return np.stack([abs(gamma_t) ** 2 * x[0], gamma_t**2 * x[1]])


def decide(z0: Array, z1: Array, gamma: Array, order: int) -> Array:
    s0, s1 = z0 + mul(gamma, bar(z0)), z1 + mul(gamma, bar(z1))
    return slice_psk(mul(herm(s0), s1), order)


def rls(
    gamma: Array, energy: Array, z0: Array, z1: Array, u: Array, forgetting: float
) -> tuple[Array, Array]:
    xi, delta = z1 - mul(z0, u), bar(z1) - mul(bar(z0), u)
    energy = forgetting * energy + norm2(delta)
    return gamma - mul(xi + mul(gamma, delta), herm(delta)) / energy, energy


def frame_bers(row: dict[str, str], frames: int, blocks: int, seed: int = 1) -> Array:
    """Each frame's BER over `blocks` counted blocks, for a row of the table.

    `wl` first removes the RX image, by a blind estimate. `pb` is given the true parameters, and
    decides between blocks that are each compensated with the Gamma after their own update.
    """
    receiver, order = row["receiver"], ORDERS[row["modulation"]]
    alpha, beta = iqi = mixer(*IMBALANCES[row["imbalance"]])
    skip = WARMUP_BLOCKS if receiver in FORGETTING else int(receiver != "coherent")
    rng = np.random.default_rng(seed)
    response = channel(rng, row["channel"], float(row["speed_kmh"]), frames)
    received = link(rng, response, order, float(row["snr_db"]), iqi, receiver == "coherent")

    gamma, energy = np.zeros((2, frames, len(BINS)), complex), np.ones((frames, len(BINS)))
    z0, errors, correlation, power = None, 0, 0, 0
    for k, (z1, index) in zip(range(skip + blocks), received, strict=False):
        if receiver == "wl":
            correlation += (z1 * z1[..., ::-1]).sum((0, 2))[:, None]
            power += norm2(z1).sum(1)[:, None]
            z1 = z1 - correlation / (power + np.sqrt(power**2 - abs(correlation) ** 2)) * bar(z1)
        elif receiver == "pb":
            z1 = z1 - beta / np.conj(alpha) * bar(z1)

        if receiver == "coherent":
            found = slice_psk(mul(herm(response(2 * k + 0.5)), z1), order)
        elif z0 is None:
            found = index
        elif receiver == "pb":
            # The weaker subcarrier of each pair goes first, and each hands its Gamma to the other.
            # The weaker one's R goes along, times the ratio of their powers.
            weaker, before = norm2(z1) <= norm2(bar(z1)), z0 + mul(gamma, bar(z0))
            for turn in (weaker, ~weaker):
                decided = decide(z0, z1, gamma, order)
                new, new_energy = rls(gamma, energy, z0, z1, psk(decided, order), FORGETTING["pb"])
                gamma = np.where(turn, new, mirror_gamma(new, beta / alpha))
                mapped = bar(new_energy * norm2(z1)) / norm2(z1) if turn is weaker else energy
                energy = np.where(turn, new_energy, mapped)
            found = slice_psk(mul(herm(before), z1 + mul(gamma, bar(z1))), order)
        else:
            if receiver == "genie":
                gamma = genie_gamma(response(2 * k + 0.5), iqi)
            found = decide(z0, z1, gamma, order)
            if receiver == "wl":
                gamma, energy = rls(gamma, energy, z0, z1, psk(found, order), FORGETTING["wl"])
        if k >= skip:
            errors += bit_errors(found, index).sum((0, 2))
        z0 = z1
    return errors / (blocks * 2 * len(BINS) * np.log2(order))


def recompute(row: dict[str, str], effort: float = 1.0, seed: int = 1) -> tuple[float, float]:
    """A row's BER, and twice its standard error as a share of it."""
    # Frames are independent and a frame's blocks are not, so only an RLS gets long frames.
    batches, frames, blocks = (5, 100, 100) if row["receiver"] in FORGETTING else (40, 500, 4)
    seeds = range(seed, seed + max(round(effort * batches), 1))
    bers = np.concatenate([frame_bers(row, frames, blocks, each) for each in seeds])
    return bers.mean(), 2 * bers.std(ddof=1) / np.sqrt(len(bers)) / bers.mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Recompute the rows of reference_ber.csv.")
    parser.add_argument("--effort", type=float, default=1.0, help="scales the number of frames")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print(f"{'row':44}{'stored':17}{'recomputed':17}ratio")
    for row in ROWS:
        *setting, stored, uncertainty = row.values()
        ber, margin = recompute(row, options.effort, options.seed)
        ratio = ber / float(stored)
        print(
            f"{' '.join(setting):44}{stored} ±{float(uncertainty):4.0%}   {ber:.2e} ±{margin:4.0%}",
            f"  {ratio:.2f}" + "  differs" * bool(abs(ratio - 1) > float(uncertainty) + margin),
            flush=True,
        )
