"""Where Alamouti blocks sit in a Sionna resource grid."""

from dataclasses import asdict
from typing import Any, Self

from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.checks import positive
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.spec.grid import Carriers, Grid


class BlockLayout(Grid):
    """A `Grid`, with the ways between its tensors and blocks."""

    @classmethod
    def of(cls, grid: ResourceGrid | Grid) -> Self:
        """Return the part of `grid` that Alamouti blocks fit, with a warning about the rest."""
        if isinstance(grid, Grid):
            return cls(**asdict(grid))
        if not isinstance(grid, ResourceGrid):
            raise ValueError(f"resource_grid must be a Sionna ResourceGrid, got {grid!r}")
        (below, above), symbols = map(int, grid.num_guard_carriers), int(grid.num_ofdm_symbols)
        spacing = positive("subcarrier_spacing", grid.subcarrier_spacing)
        size, prefix = int(grid.fft_size), int(grid.cyclic_prefix_length)
        symbol = Carriers(size, spacing, prefix, (below, above), bool(grid.dc_null))
        layout = cls.within(symbol, symbols // 2)
        if symbols < 2:
            raise ValueError("num_ofdm_symbols must be at least 2, for one block")
        if grid.num_tx != 1:
            raise ValueError(f"the grid must have one transmitter, got num_tx={grid.num_tx}")
        for message in layout.warnings():
            warn(message)
        if symbols % 2:
            warn(f"the last of the grid's {symbols} OFDM symbols is left out: a block takes two")
        if grid.pilot_pattern.pilots.shape[-1]:
            warn("the grid's pilot pattern is not used: pilot_spacing places the pilots")
        return layout

    def get_config(self) -> dict[str, Any]:
        """Return the layout as plain JSON values, as `.keras` files store it."""
        return asdict(self)

    def resource_grid(self, **kwargs: Any) -> ResourceGrid:
        """Return the Sionna grid with this layout and two streams, one for each TX antenna."""
        return ResourceGrid(
            self.num_ofdm_symbols,
            self.fft_size,
            self.subcarrier_spacing,
            num_streams_per_tx=2,
            cyclic_prefix_length=self.cyclic_prefix_length,
            num_guard_carriers=self._guards,
            dc_null=True,
            **kwargs,
        )

    @property
    def _guards(self) -> tuple[int, int]:
        dc = self.fft_size // 2
        return dc - self.half, self.fft_size - dc - self.half - 1

    def active(self, grid: Tensor) -> Tensor:
        """Return the active subcarriers of `[..., fft_size]`."""
        dc = self.fft_size // 2
        sides = grid[..., dc - self.half : dc], grid[..., dc + 1 : dc + 1 + self.half]
        return ops.concatenate(sides, axis=-1)

    def with_nulls(self, active: Tensor) -> Tensor:
        """Undo `active`, with zeros on DC and the guards."""
        left, right = self._guards
        leading = [(0, 0) for _ in active.shape[:-1]]
        below = ops.pad(active[..., : self.half], [*leading, (left, 1)])
        above = ops.pad(active[..., self.half :], [*leading, (0, right)])
        return ops.concatenate([below, above], axis=-1)

    def to_blocks(self, grid: Tensor) -> Quaternion:
        """Turn `[batch, 1, antenna, symbol, fft_size]` into `[block, batch, antenna, ...]`."""
        _, _, antennas, symbols, _ = grid.shape
        pairs = ops.reshape(self.active(grid), (-1, antennas, symbols // 2, 2, self.num_active))
        return Quaternion.from_pairs(ops.transpose(pairs, (2, 0, 1, 3, 4))).materialize()

    def to_grid(self, blocks: Quaternion) -> Tensor:
        """Undo `to_blocks`."""
        count, _, antennas, *_ = blocks.parts.shape
        pairs = ops.transpose(blocks.pairs(), (1, 2, 0, 3, 4))
        return self.with_nulls(ops.reshape(pairs, (-1, 1, antennas, 2 * count, self.num_active)))

    def symbol_blocks(self, symbols: Tensor, subcarriers: int = 0) -> Quaternion:
        """Fill blocks of unit norm, symbol by symbol, with unit-power symbols `[batch, n]`."""
        width = subcarriers or self.num_active
        pairs = ops.reshape(symbols, (-1, symbols.shape[1] // (2 * width), 1, 2, width))
        return Quaternion.from_pairs(ops.transpose(pairs, (1, 0, 2, 3, 4))) * 0.5**0.5

    def to_antennas(self, blocks: Quaternion) -> Tensor:
        """Return the sent grid of these blocks."""
        return self.to_grid(blocks.rows())

    def channel_blocks(self, h: Tensor) -> Quaternion:
        """Return Sionna's frequency response as `(h1, h2)`, averaged over a block's symbols."""
        h = self.active(h[:, 0, :, 0])
        if h.shape[3] > 1:
            h = (h[:, :, :, 0::2] + h[:, :, :, 1::2]) * 0.5
        return Quaternion.from_pairs(ops.transpose(h, (3, 0, 1, 2, 4))).materialize()
