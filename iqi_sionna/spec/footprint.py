"""The size of a link's frame, and the batch of frames that suits a CPU."""

from typing import NamedTuple

from iqi_sionna._support.limits import LANES
from iqi_sionna.spec.constellation import MODULATIONS, QAM
from iqi_sionna.spec.domains import (
    AUTO,
    CONTINUOUS_TIME,
    FREQUENCY,
    FREQUENCY_ICI,
    LONGEST_STEP,
    TIME,
    doppler_hz,
    known_delays,
)
from iqi_sionna.spec.link_spec import LinkSpec

# Bytes on a CPU for each resource element: of any link, and more for each bit in a symbol.
_PLAIN_BYTES, _BYTES_PER_BIT = 90, 10
# What these add to that: channel estimates, a frame's weighted rays, sync's copies, the domain.
_PILOT_BYTES, _MOVING_FADE_BYTES, _SYNC_BYTES = 60, 30, 200
_DOMAIN_BYTES = {FREQUENCY: 0, FREQUENCY_ICI: 40, TIME: 200, CONTINUOUS_TIME: 300}
# The same for what a smoother keeps between its passes, on a CPU and on a GPU.
_SMOOTHER_BYTES, _SMOOTHER_GPU_BYTES = 100, 50
# What a known channel's grids, or a smoother's passes, add where operations are not fused.
_UNFUSED_BYTES = 400
# Bytes on a CPU for each code bit: with our decoder, and with Sionna's for soft outputs.
_CODED_BYTES, _SOFT_CODED_BYTES = 30, 150
# Resource elements: in a batch whose work outweighs the calls of its stages; in the largest that is
# worth its memory; and in one OFDM symbol of a batch whose blocks stay in the cache.
_BATCH_ELEMENTS, _MOST_ELEMENTS, _BLOCK_ELEMENTS = 310_000, 2_100_000, 2048
# From so many resource elements in a symbol, one frame fills the vectors by itself.
_WIDE = 1024


class Footprint(NamedTuple):
    """The size of one frame."""

    # Resource elements, over all RX antennas, and those of them in one OFDM symbol.
    elements: int
    width: int
    # In the memory of the host, or of a GPU.
    bytes: float
    gpu_bytes: float

    def cpu_batch_size(self, scale: int = 1) -> int:
        """Return the fastest: a block stays in the cache, and its frames fill the vector lanes."""
        frames = _BATCH_ELEMENTS // self.elements
        if self.width < _WIDE:
            lanes = 2 * LANES if 2 * LANES * self.width <= _BLOCK_ELEMENTS else LANES
            frames = min(max(frames // lanes, 1) * lanes, _MOST_ELEMENTS // self.elements)
        frames = max(frames, min(scale * frames, 2 * _MOST_ELEMENTS // self.elements))
        return whole_vectors(max(1, min(frames, 256)))


def whole_vectors(frames: int) -> int:
    """Return the most of these frames that fill whole vectors, or all if they fill none."""
    return frames // LANES * LANES or frames


def footprint(spec: LinkSpec, has_deep_fades: bool = False, is_fused: bool = True) -> Footprint:
    """An upper estimate, from the peaks that `benchmarks/memory.py` measures.

    Where memory limits a default batch, this shapes the random stream too. Unless `is_fused`,
    each operation on a complex grid stores its result.
    """
    frame, grid, channel = spec.frame, spec.frame.grid, spec.channel
    symbols, bits = grid.num_ofdm_symbols, MODULATIONS[frame.modulation]
    width = grid.fft_size * channel.num_rx_ant
    per_element = _PLAIN_BYTES + _BYTES_PER_BIT * bits
    if spec.receiver.kind.waveform == "pilots":
        per_element += _PILOT_BYTES
    if spec.receiver.kind.is_smoother:
        per_element += _SMOOTHER_BYTES
    if not is_fused and (spec.receiver.kind.csi != "none" or spec.receiver.kind.is_smoother):
        per_element += _UNFUSED_BYTES
    if has_deep_fades and channel.speed_kmh:
        per_element += _MOVING_FADE_BYTES
    per_element += _DOMAIN_BYTES[_domain(spec)]
    if spec.has_sync:
        per_element += _SYNC_BYTES
    size = float(symbols * width * per_element)
    if spec.coderate is not None:
        # QAM is demapped part by part.
        candidates = 2 ** (1 + bits // 2) if frame.modulation in QAM else 2**bits
        size += (
            (_CODED_BYTES if spec.hard_out else _SOFT_CODED_BYTES)
            * frame.counted_blocks
            * frame.bits_per_block
        )
        size += 2 * candidates * symbols * grid.fft_size
    size += _ray_bytes(spec)
    if _domain(spec) in (TIME, CONTINUOUS_TIME):
        # Where the Doppler shift is not known, the taps change with each symbol.
        steps = symbols if _is_sionnas(spec) else _channel_steps(spec)
        size += 500 * channel.num_rx_ant * _time_taps(spec) * steps
    size += 3e6 if _is_sionnas(spec) else 0
    scale = 2 if frame.precision == "double" else 1
    return Footprint(symbols * width, width, scale * size, scale * _gpu_bytes(spec))


def _is_sionnas(spec: LinkSpec) -> bool:
    """Tell whether its channel builds every ray of every path, as Sionna's models do."""
    return bool(spec.channel.family) and not spec.channel.has_profile


def _domain(spec: LinkSpec) -> str:
    """Return the link's domain, or the largest if only a survey of the channel can tell."""
    return CONTINUOUS_TIME if spec.draw.domain == AUTO else spec.draw.domain


def _gpu_bytes(spec: LinkSpec) -> float:
    """What the stages hand on, and the most that one works in. `make gpu-compile` checks it."""
    frame, grid, channel = spec.frame, spec.frame.grid, spec.channel
    antennas, domain = channel.num_rx_ant, _domain(spec)
    is_time = domain in (TIME, CONTINUOUS_TIME)
    per_symbol = grid.symbol_length if is_time else grid.fft_size
    samples, bits = grid.num_ofdm_symbols * per_symbol, grid.num_blocks * frame.bits_per_block
    held = 24.0 * antennas * samples + 6 * bits
    work = (16 + 6 * is_time + (16 + 16 * spec.has_sync) * antennas) * samples
    if domain == CONTINUOUS_TIME:
        work += 96 * samples
    if domain == FREQUENCY_ICI:
        held += 16 * antennas * samples
        work += 16 * antennas * samples
    if is_time:
        held += 32 * antennas * _time_taps(spec) * _channel_steps(spec)
    elif channel.speed_kmh:
        held += 16 * antennas * samples
    if spec.receiver.kind.is_smoother:
        work += _SMOOTHER_GPU_BYTES * antennas * grid.num_ofdm_symbols * grid.fft_size
    if spec.coderate is not None:
        work = max(work, 60 * frame.counted_blocks * frame.bits_per_block)
    # XLA sums the rays of a CDL as it makes them. Other models run outside it.
    are_rays_fused = channel.family == "cdl"
    return held + max(work, 5e4 * antennas if are_rays_fused else _ray_bytes(spec))


def _channel_steps(spec: LinkSpec) -> float:
    grid, channel = spec.frame.grid, spec.channel
    symbols = grid.num_ofdm_symbols
    doppler = doppler_hz(channel.speed_kmh, channel.carrier_frequency)
    fewest = 16 + (symbols / LONGEST_STEP if doppler and channel.has_profile else 0)
    return fewest + min(32 * doppler * symbols / grid.symbol_rate, symbols * (1 + grid.fft_size))


def _ray_bytes(spec: LinkSpec) -> float:
    """Channel models build every ray at each of their own time steps."""
    rays = 1000 * spec.channel.num_rx_ant if _is_sionnas(spec) else 32
    steps = _channel_steps(spec)
    if _domain(spec) in (FREQUENCY, FREQUENCY_ICI):
        steps = min(steps, spec.frame.grid.num_ofdm_symbols + 16)
    return 40 * rays * steps


def _time_taps(spec: LinkSpec) -> int:
    """Return the number of a filter's taps, or in continuous time that of the paths."""
    channel, bandwidth = spec.channel, spec.frame.grid.bandwidth
    delays = known_delays(channel, bandwidth)
    if delays is not None:
        return int(max(delays) * bandwidth) + 14 if _domain(spec) == TIME else len(delays)
    if isinstance(channel.name, str) and channel.family == "cdl":
        delay = (21 if channel.name[-1] in "de" else 10) * channel.delay_spread
    else:
        delay = 2e-5
    # No model of TR 38.901 has more than 24 paths.
    return max(int(delay * bandwidth) + 14, 24)
