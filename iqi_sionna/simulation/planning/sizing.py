"""How many frames go into a batch, within a memory budget."""

import math
from collections.abc import Sequence
from functools import partial

from iqi_sionna._support.limits import MAX_BATCH_ELEMENTS, MAX_BATCH_SIZE, MAX_FRAME_ELEMENTS
from iqi_sionna.backend import TENSORFLOW, backend_name, batch_scale
from iqi_sionna.simulation.counting.memory import BASE_BYTES, spare_bytes
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.planning.plan import PointPlan
from iqi_sionna.spec.footprint import Footprint, footprint, whole_vectors
from iqi_sionna.spec.link_spec import LinkSpec

# Of a GPU's memory. More gives larger batches; less leaves room for gaps and the FFT's own buffers.
GPU_SHARE = 0.8
# A default batch allows at least this for each resource element. More lets heavier links keep the
# frames of the lighter ones beside them; less gives the light ones larger batches.
COMMON_GPU_BYTES = 200


def frame_size(spec: LinkSpec, has_deep_fades: bool) -> Footprint:
    """Return the size of a link's frame on the backend in use."""
    return footprint(spec, has_deep_fades, is_fused=backend_name() == TENSORFLOW)


def check_limits(frame: Footprint, wanted: int) -> None:
    """Refuse a frame, or a batch of `wanted`, that is too large on any device."""
    if frame.elements > MAX_FRAME_ELEMENTS:
        raise ValueError(
            f"a frame has {frame.elements:,} resource elements, and the limit is "
            f"{MAX_FRAME_ELEMENTS:,}: lower blocks, warmup_blocks or fft_size"
        )
    if wanted * frame.elements > MAX_BATCH_ELEMENTS:
        raise ValueError(f"batch_size: the limit here is {MAX_BATCH_ELEMENTS // frame.elements}")


def fitting(frame: Footprint, memory_gb: float, wanted: int = 1) -> int:
    """Return how many frames fit the host's budget, and refuse if `wanted` do not."""
    check_limits(frame, wanted)
    count = int(spare_bytes(memory_gb) / frame.bytes)
    if count < wanted:
        what, lower = ("one frame", "blocks") if wanted == 1 else (f"{wanted} frames", "batch_size")
        raise ValueError(
            f"a batch of {what} needs about {(BASE_BYTES + wanted * frame.bytes) / 1e9:.2f} GB, "
            f"and the limit is {memory_gb:g} GB: lower {lower}, or raise memory_gb"
        )
    return min(count, MAX_BATCH_ELEMENTS // frame.elements)


def cpu_batch_size(frame: Footprint, memory_gb: float) -> int:
    """It does not depend on the machine's cores or workers, and leaves room for a second thread."""
    fastest = frame.cpu_batch_size(batch_scale())
    return whole_vectors(max(1, min(fastest, fitting(frame, memory_gb) // 2)))


def gpu_batch_size(frame: Footprint, gpu_bytes: float) -> int:
    """Return a power of two, which does not follow each change in the device's free memory."""
    allowed = max(frame.gpu_bytes, frame.elements * COMMON_GPU_BYTES)
    limit = min(MAX_BATCH_ELEMENTS // frame.elements, MAX_BATCH_SIZE)
    return 2 ** int(math.log2(max(min(GPU_SHARE * gpu_bytes / allowed, limit), 1)))


def default_batch_size(frame: Footprint, memory_gb: float, gpu_bytes: float = 0) -> int:
    """Return the one default, for the points of `run` and of `sweep`."""
    return gpu_batch_size(frame, gpu_bytes) if gpu_bytes else cpu_batch_size(frame, memory_gb)


def batch_size_for(
    plan: PointPlan, saved: Sequence[PointPlan], resources: Resources, gpu_bytes: float = 0
) -> int:
    """Return a point's batch size. It shapes the frames, so the run's other points have no say.

    A point keeps the one that it began with. A new one joins the frames of the `saved` points.
    """
    memory_gb, kept, stated = resources.memory_gb, plan.point.batch_size, resources.batch_size
    if kept and stated not in (None, kept):
        raise ValueError(f"batch_size: this result began with {kept}, and has to keep it")
    default = partial(default_batch_size, memory_gb=memory_gb, gpu_bytes=gpu_bytes)
    size = kept or stated
    alike = [] if size else [each for each in saved if each.draws_key == plan.draws_key]
    if alike:
        twin = min(alike, key=lambda each: abs(each.frame.bytes - plan.frame.bytes))
        size = twin.point.batch_size
        # Where memory has set the twin's default, one run of both would give each its own.
        has_default = gpu_bytes or spare_bytes(memory_gb) > twin.frame.bytes
        if twin.frame != plan.frame and has_default and size == default(twin.frame):
            size = default(plan.frame)
    size = size or default(plan.frame)
    if gpu_bytes:
        check_limits(plan.frame, size)
    else:
        fitting(plan.frame, memory_gb, size)
    return size


def halve_batches(plans: Sequence[PointPlan], resources: Resources, device: str) -> str:
    """Halve the batch of points that ran out of memory, and return a warning; or else refuse."""
    size = plans[0].point.batch_size
    cause = f"the {device.upper()} has no room for a batch of {size}"
    if size == 1:
        raise ValueError(f"{cause}: lower blocks, warmup_blocks or fft_size")
    if any(plan.point.frames for plan in plans):
        raise ValueError(
            f"{cause}, which these points began with and have to keep. What was counted is saved: "
            f"resume with more free memory, or start a new folder with batch_size {size // 2}"
        )
    if resources.batch_size or device == "cpu":
        raise ValueError(f"{cause}: run again with batch_size {size // 2}")
    for plan in plans:
        plan.point.batch_size = size // 2
    return f"{cause}, so some points have smaller ones, and with them other frames"
