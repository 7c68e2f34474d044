"""A burst: its parameters as SigMF metadata, and the symbols that follow from them."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._support.checks import known_name, positive, whole
from iqi_sionna._support.limits import MAX_BURST_BLOCKS, MAX_FFT_SIZE
from iqi_sionna.estimation.circularity import Samples
from iqi_sionna.spec.constellation import MODULATIONS, NO_QAM, QAM, psk_points

FORMAT_VERSION = 1
NAMESPACE = "iqi_sionna"
# With less, the reference block and the prefixes are too short to be found.
MIN_ACTIVE, MIN_PREFIX, MIN_BLOCKS = 24, 4, 16


@dataclass(frozen=True)
class Burst:
    """A reference block `(p, 0)` of pseudo-random QPSK, then `blocks` of differential data."""

    modulation: str
    fft_size: int
    guard_carriers: int
    cyclic_prefix: int
    blocks: int
    seed: int
    sample_rate: float

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "modulation", known_name("modulation", self.modulation, MODULATIONS)
        )
        if self.modulation in QAM:
            raise ValueError(f"modulation: {NO_QAM}")
        size = whole("fft_size", self.fft_size, MIN_ACTIVE + 1, MAX_FFT_SIZE)
        whole("guard_carriers", self.guard_carriers, 0, (size - 1 - MIN_ACTIVE) // 2)
        whole("cyclic_prefix", self.cyclic_prefix, MIN_PREFIX, size // 2)
        whole("blocks", self.blocks, MIN_BLOCKS, MAX_BURST_BLOCKS)
        whole("seed", self.seed, 0, 2**63 - 1)
        positive("sample_rate", self.sample_rate, 1e12)

    @classmethod
    def from_metadata(cls, found: Mapping[str, Any]) -> Self:
        """From the `global` object of a file that `transmit` wrote."""
        version = found.get(f"{NAMESPACE}:format_version")
        if version is None:
            raise ValueError("it was not written by iqi-sionna transmit")
        if str(version) != str(FORMAT_VERSION):
            raise ValueError(
                f"it has format version {version!r:.20}, and this release reads {FORMAT_VERSION}. "
                "Upgrade iqi-sionna"
            )
        return cls(**{field.name: found.get(_key(field.name)) for field in fields(cls)})  # type: ignore[arg-type]

    def metadata(self) -> dict[str, Any]:
        """The inverse of `from_metadata`."""
        values = {"format_version": FORMAT_VERSION, **asdict(self)}
        return {_key(name): value for name, value in values.items()}

    @property
    def num_bits_per_symbol(self) -> int:
        return MODULATIONS[self.modulation]

    @property
    def symbol_length(self) -> int:
        return self.fft_size + self.cyclic_prefix

    @property
    def offsets(self) -> NDArray[np.int64]:
        """The signed distance of each active subcarrier from DC, which also indexes an FFT."""
        half = (self.fft_size - 1) // 2 - self.guard_carriers
        return np.r_[-half:0, 1 : half + 1]

    def bits(self, first: int, count: int) -> NDArray[np.uint8]:
        """`[block, entry, subcarrier, bit]` from block `first`. Data blocks count from 1."""
        shape = 2, len(self.offsets), self.num_bits_per_symbol
        return self._drawn(range(first, first + count), int(np.prod(shape))).reshape(count, *shape)

    def symbols(self, first: int, count: int) -> Samples:
        """Those bits as PSK, `[block, entry, subcarrier]`."""
        labels = self.bits(first, count) @ 2 ** np.arange(self.num_bits_per_symbol)[::-1]
        return psk_points(self.num_bits_per_symbol)[labels]

    def reference(self) -> Samples:
        """`p` on each active subcarrier. Antenna 1 sends it, and then antenna 2 its conjugate."""
        pairs = self._drawn(range(1), 2 * len(self.offsets)).reshape(-1, 2)
        return psk_points(2)[2 * pairs[:, 0] + pairs[:, 1]]

    def _drawn(self, blocks: range, count: int) -> NDArray[np.uint8]:
        # Unlike NumPy's generators, a hash gives the same bits in every release and language.
        digests = b"".join(
            hashlib.shake_128(f"{NAMESPACE} {self.seed} {block}".encode()).digest(-(-count // 8))
            for block in blocks
        )
        words = np.frombuffer(digests, np.uint8).reshape(len(blocks), -1)
        return np.unpackbits(words, axis=1, count=count)


def _key(name: str) -> str:
    return "core:sample_rate" if name == "sample_rate" else f"{NAMESPACE}:{name}"
