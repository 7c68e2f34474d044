"""A plain NumPy link with 2x2 matrices, and a seeded BER measurement."""

from pathlib import Path

import numpy as np
from sionna.phy import config

from tools.radio import complex_normal as complex_normal

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored"
RIPPLED = STORED / "1bd7084" / "counts" / "rippled.json"
SEVERE = {"tx_iqi": "severe", "rx_iqi": "severe"}


def alamouti(a, b):
    return np.stack([np.stack([a, b], -1), np.stack([-b.conj(), a.conj()], -1)], -2)


def mirrored(grid):
    size = grid.shape[-1]
    return grid[..., (2 * (size // 2) - np.arange(size)) % size]


def with_imbalance(grid, imbalance):
    return imbalance.alpha * grid + imbalance.beta * mirrored(grid).conj()


def plain_encode(symbols, resource_grid):
    """The sent grid of a differential link, by matrix products."""
    active = np.asarray(resource_grid.effective_subcarrier_ind)
    pairs = symbols.reshape(len(symbols), -1, 2, len(active)) / np.sqrt(2)
    sent = [np.broadcast_to(np.eye(2), (len(symbols), len(active), 2, 2))]
    for block in range(pairs.shape[1]):
        sent.append(sent[-1] @ alamouti(pairs[:, block, 0], pairs[:, block, 1]))
    grid = np.zeros((len(symbols), 1, 2, 2 * len(sent), resource_grid.fft_size), complex)
    grid[:, 0, :, :, active] = np.concatenate(sent, -1).transpose(1, 0, 2, 3)
    return grid


def plain_receive(rng, sent, imbalance, no, antennas=1):
    """The received grid and the channel, static and independent on each subcarrier."""
    batch, _, _, symbols, size = sent.shape
    h = complex_normal(rng, batch, 1, antennas, 1, 2, 1, size)
    y = np.sum(h[:, :, :, 0] * with_imbalance(sent, imbalance)[:, :, None], axis=3)
    y += np.sqrt(no) * complex_normal(rng, batch, 1, antennas, symbols, size)
    return with_imbalance(y, imbalance), h


def measure_ber(link, snr_db, frames, batch_size=50, seed=1):
    config.seed = seed
    rates = []
    for _ in range(frames // batch_size):
        bits, bits_hat = link(batch_size, snr_db=snr_db)
        rates.append(np.mean(bits.numpy() != bits_hat.numpy()))
    return float(np.mean(rates))
