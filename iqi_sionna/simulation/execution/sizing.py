"""How many frames go into a batch, within a memory budget."""

from collections.abc import Sequence

from iqi_sionna._support.limits import MAX_BATCH_ELEMENTS, MAX_BATCH_SIZE, MAX_FRAME_ELEMENTS
from iqi_sionna.model.footprint import Footprint
from iqi_sionna.simulation.execution.plan import PointPlan
from iqi_sionna.simulation.spec.resources import Resources

# Python, TensorFlow and the compiler's working memory.
BASE_BYTES = 1.1e9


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
    return max(1, min(frame.cpu_batch_size, most // 2))


def batch_size_for(
    plan: PointPlan, saved: Sequence[PointPlan], resources: Resources, device: str
) -> int:
    """That of a point. It shapes the random stream, so the run's other points have no say in it.

    A point keeps the one that it began with. A new one joins the frames of the `saved` points.
    """
    memory_gb, kept = resources.memory_gb, plan.point.batch_size
    if not kept and (alike := [each for each in saved if each.frames_key == plan.frames_key]):
        twin = min(alike, key=lambda each: abs(each.batching.bytes - plan.batching.bytes))
        kept = twin.point.batch_size
        # Where memory has set the twin's default, one run of both would give each its own.
        if twin.batching != plan.batching and spare_bytes(memory_gb) > twin.batching.bytes:
            twins, own = (batch_size(x.batching, memory_gb, "cpu") for x in (twin, plan))
            kept = (resources.batch_size or own) if kept == twins else kept
    if kept and resources.batch_size not in (None, kept):
        raise ValueError(f"batch_size: this result began with {kept}, and has to keep it")
    size = kept or resources.batch_size or batch_size(plan.batching, memory_gb, device)
    fitting(plan.batching, memory_gb, size)
    return size
