"""How many frames go into a batch, within a memory budget."""

import os
from typing import NamedTuple

from iqi_sionna._support.limits import (
    MAX_BATCH_ELEMENTS,
    MAX_BATCH_SIZE,
    MAX_FRAME_ELEMENTS,
    cpu_batch_size,
)
from iqi_sionna.model.delay_profile import STANDARD_PROFILES, DelayProfile
from iqi_sionna.simulation.spec.settings import Settings

# Python, TensorFlow and the compiler's working memory.
BASE_BYTES = 1.1e9


class Footprint(NamedTuple):
    """The size of one frame."""

    # Resource elements, over all RX antennas, and those of them in one OFDM symbol.
    elements: int
    width: int
    bytes: float


def footprint(settings: Settings) -> Footprint:
    """An upper estimate, from the peaks that `benchmarks/memory.py` measures."""
    symbols = 2 * settings.frame_blocks
    width = settings.fft_size * settings.rx_antennas
    elements = symbols * width
    per_element = 90 + 10 * settings.num_bits_per_symbol
    # QAM is demapped part by part.
    candidates = (
        2 ** (1 + settings.num_bits_per_symbol // 2)
        if settings.is_qam
        else 2**settings.num_bits_per_symbol
    )
    if settings.kind.waveform == "pilots":
        per_element += 200
    if settings.sampling and settings.speed_kmh:
        per_element += 30
    if settings.domain == "time":
        per_element += 200
    size = float(elements * per_element)
    if settings.coderate is not None:
        counted = 2 * settings.blocks * settings.num_active * settings.num_bits_per_symbol
        size += 150 * counted + 8 * candidates * symbols * settings.fft_size
    # Channel models build every ray at each of their own time steps.
    doppler = settings.speed_kmh / 3.6 * settings.carrier_ghz / 0.3
    duration = symbols * (settings.fft_size + settings.prefix) / settings.bandwidth
    steps = 16 + min(32 * doppler * duration, symbols * (1 + settings.fft_size))
    rays = 2 * settings.rx_antennas * 500 if settings.family else 32
    size += 40 * rays * (min(steps, symbols + 16) if settings.domain == "frequency" else steps)
    if settings.domain == "time":
        # Where the Doppler shift is not known, the taps change with each symbol.
        size += (
            500
            * settings.rx_antennas
            * _time_taps(settings)
            * (symbols if settings.family else steps)
        )
    return Footprint(elements, width, size + (3e6 if settings.family else 0))


def _time_taps(settings: Settings) -> int:
    channel = settings.channel
    if isinstance(channel, DelayProfile):
        delay = max(channel.delays)
    elif channel in ("rayleigh", "awgn"):
        return 8
    elif channel in STANDARD_PROFILES:
        delay = max(DelayProfile.named(channel).delays)
    elif settings.family in ("tdl", "cdl"):
        delay = (21 if channel[-1] in "de" else 10) * settings.delay_spread
    else:
        delay = 2e-5
    return int(delay * settings.bandwidth) + 14


def spare_bytes(memory_gb: float) -> float:
    """What the budget leaves for frames and compiled stages."""
    return memory_gb * 1e9 - BASE_BYTES


def fitting(frame: Footprint, memory_gb: float, wanted: int = 1) -> int:
    """How many frames fit the budget, or an error if `wanted` do not."""
    if frame.elements > MAX_FRAME_ELEMENTS:
        raise ValueError(
            f"a frame has {frame.elements:,} resource elements, and the limit is "
            f"{MAX_FRAME_ELEMENTS:,}: lower blocks, warmup_blocks or fft_size"
        )
    if wanted * frame.elements > MAX_BATCH_ELEMENTS:
        raise ValueError(f"batch_size: the limit here is {MAX_BATCH_ELEMENTS // frame.elements}")
    count = int(spare_bytes(memory_gb) / frame.bytes)
    if count < wanted:
        what, lower = ("one frame", "blocks") if wanted == 1 else (f"{wanted} frames", "batch_size")
        raise ValueError(
            f"a batch of {what} needs about {(BASE_BYTES + wanted * frame.bytes) / 1e9:.2f} GB, "
            f"and the limit is {memory_gb:g} GB: lower {lower}, or raise memory_gb"
        )
    return min(count, MAX_BATCH_ELEMENTS // frame.elements)


def batch_size(frame: Footprint, memory_gb: float, device: str) -> int:
    """The frames in a batch. It does not depend on the machine's cores or workers."""
    most = min(fitting(frame, memory_gb), MAX_BATCH_SIZE)
    if device == "gpu":
        return most
    # Leave room for a second thread.
    return max(1, min(cpu_batch_size(frame.elements, frame.width), most // 2))


def num_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
