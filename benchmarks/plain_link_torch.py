"""The `wl` link written the plain way on Sionna 2, as `plain_link.py` has it on Sionna 1."""

from collections.abc import Callable
from typing import Any

import torch
from sionna.phy.channel import ChannelModel, OFDMChannel
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna import Imbalance

# Inductor makes no code for complex numbers, so `torch.compile` has nothing to offer this link.
MODES: dict[str, Callable[..., Any]] = {"eager": torch.no_grad()}


def alamouti(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """`[[a, b], [-b*, a*]]` on two new last axes."""
    return torch.stack([torch.stack([a, b], -1), torch.stack([-b.conj(), a.conj()], -1)], -2)


def bar(grid: torch.Tensor) -> torch.Tensor:
    """The conjugate of the mirror subcarrier."""
    return grid.flip(-1).roll(1, -1).conj()


def inverse(m: torch.Tensor) -> torch.Tensor:
    """Of 2x2 matrices, which is quicker than `torch.linalg.inv`."""
    a, b, c, d = m.flatten(-2).unbind(-1)
    return torch.stack([d, -b, -c, a], -1).unflatten(-1, (2, 2)) / (a * d - b * c)[..., None, None]


class PlainLink:
    """QPSK with the same imbalance at both ends. It does less than ours: the RX image stays in."""

    def __init__(
        self, grid: ResourceGrid, model: ChannelModel, imbalance: Imbalance, warmup_blocks: int
    ) -> None:
        self.grid, self.imbalance, self.warmup_blocks = grid, imbalance, warmup_blocks
        self.source, self.mapper = BinarySource(), Mapper("qam", 2)
        self.demapper = Demapper("maxlog", "qam", 2, hard_out=True)
        self.channel = OFDMChannel(model, grid)

    def __call__(self, batch_size: int, no: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        size, blocks = self.grid.fft_size, self.grid.num_ofdm_symbols // 2
        bits = self.source([blocks - 1, batch_size, size, 4])
        active = torch.zeros(size, dtype=torch.bool, device=bits.device)
        active[self.grid.effective_subcarrier_ind] = True
        symbols = self.mapper(bits) / 2**0.5
        start = torch.eye(2).to(symbols).expand(batch_size, size, 2, 2)
        sent = [start]
        for block in alamouti(symbols[..., 0], symbols[..., 1]):
            sent.append(sent[-1] @ block)
        x = torch.stack(sent).permute(1, 3, 0, 4, 2).reshape(batch_size, 1, 2, -1, size) * active
        y = self._mix(self.channel(self._mix(x), no))[:, 0, 0]

        z, image = (alamouti(g[:, 0::2], g[:, 1::2]).transpose(0, 1) for g in (y, bar(y)))
        gamma, correlation, metrics = 0 * start, start, []
        for before, image_before, now, image_now in zip(z, image, z[1:], image[1:], strict=False):
            metric = ((before + gamma @ image_before).mH @ (now + gamma @ image_now))[..., 0, :]
            decided = torch.complex(metric.real.sign(), metric.imag.sign()) / 2
            u = alamouti(decided[..., 0], decided[..., 1])
            xi, delta = now - before @ u, image_now - image_before @ u
            correlation = 0.81 * correlation + delta @ delta.mH
            gamma = gamma - (xi + gamma @ delta) @ delta.mH @ inverse(correlation)
            metrics.append(metric)
        bits_hat = self.demapper(torch.stack(metrics[self.warmup_blocks :]), no)
        return bits[self.warmup_blocks :, :, active], bits_hat[:, :, active]

    def _mix(self, grid: torch.Tensor) -> torch.Tensor:
        return self.imbalance.alpha * grid + self.imbalance.beta * bar(grid)
