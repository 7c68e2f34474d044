"""Plans the points of a link that was built in Python."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from iqi_sionna._support.checks import positive
from iqi_sionna.links import Link
from iqi_sionna.simulation.counting.link_identity import portable, recognise
from iqi_sionna.simulation.counting.whole_link import call_link, runs_its_pipeline
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.values import irrs_db
from iqi_sionna.simulation.planning.link_axes import LinkToBuild, Place
from iqi_sionna.simulation.planning.plan import Job, PointPlan, mixer_figures
from iqi_sionna.simulation.planning.sizing import spare_bytes
from iqi_sionna.simulation.results.points import LinkInfo, Point
from iqi_sionna.simulation.results.yields import DEVICE_AXIS
from iqi_sionna.simulation.store.folder import RunFolder
from iqi_sionna.spec.footprint import Footprint, footprint
from iqi_sionna.spec.sampling import NEEDS_GAUSSIAN

# The bytes that a sweep's default batch allows for a resource element: of a plain link, and of one
# that is coded or in the time domain. They shape the random stream, so they must not change.
PLAIN_BYTES, HEAVY_BYTES = 300.0, 2500.0
# The same for each bit of a link that is not ours, where it also stands for the memory.
BIT_BYTES = 2000.0


def link_plans(
    wanted: LinkToBuild,
    axis: str,
    sampling: str | None,
    resources: Resources,
    folder: RunFolder,
    saved: Sequence[Point],
) -> list[PointPlan]:
    """One for each SNR, which is in `snr_db` or `ebno_db` as `axis` says."""
    name, source, values = wanted.name, wanted.source, [place.db for place in wanted.places]
    factory = source if _is_factory(source) else None
    link, trial_size = factory() if factory else source, resources.batch_size or 2
    spec, info = link.follow_channel().spec if isinstance(link, Link) else None, None
    if sampling and not runs_its_pipeline(link):
        raise ValueError(
            "sampling: deep-fades has to draw the channel, and a link of your own draws it "
            "itself. Give your parts to a DifferentialLink or a CoherentLink"
        )
    if spec is None:
        shape = call_link(link, 0, 0, trial_size, axis, values[0])[0].shape[1:]
        bits, blocks = math.prod(shape), math.prod(shape[:-1])
        info = LinkInfo(bits_per_frame=bits, blocks_per_frame=blocks, burst=max(bits / 2, 1))
        if (rate := getattr(link, "bit_rate", None)) is not None:
            info.bit_rate = positive("a link's bit_rate", np.asarray(rate).item())
        frame = batching = Footprint(bits, bits, BIT_BYTES * bits, BIT_BYTES * bits)
    elif sampling and not spec.channel.has_profile:
        raise ValueError(
            f"sampling: {NEEDS_GAUSSIAN}. A {type(link.channel_model).__name__} is not"
        )
    else:
        frame = footprint(spec, bool(sampling))
        is_heavy = spec.coderate is not None or spec.domain == "time"
        batching = frame._replace(bytes=frame.elements * (HEAVY_BYTES if is_heavy else PLAIN_BYTES))
    # That allowance refuses no frame that fits, and a stated batch size overrules it.
    spare, stated = spare_bytes(resources.memory_gb), resources.batch_size
    room = spare / (stated + 1) if stated else max(frame.bytes, spare / 2)
    batching = batching._replace(bytes=min(batching.bytes, room))

    if not (factory := factory or portable(link)) and (resources.workers or resources.scheduler):
        raise ValueError(
            "workers build their own copy of a link: pass a function without arguments that "
            "returns it, in place of the link itself"
        )
    labels = {place.label for place in wanted.places}
    own = [x for x in saved if x.label in labels and wanted.values.items() <= x.settings.items()]
    digest, probe = recognise(link, axis, (min(values), max(values), trial_size), own)
    identity = {"link": digest, **wanted.values} | ({"sampling": sampling} if sampling else {})
    mixers: dict[str, Any] = {
        f"{end}_irr_db": irrs_db(getattr(getattr(link, f"{end}_iqi", None), "imbalances", ()))
        for end in ("tx", "rx")
    }
    # A link that is called whole shares nothing, and so is no faster beside another.
    frames_key = spec.draw if spec and runs_its_pipeline(link) else name
    if spec and DEVICE_AXIS in wanted.values:
        mixers["mixers"] = mixer_figures(spec, "datasheet")

    def plan(place: Place) -> PointPlan:
        label, variant, x, db = place
        settings = {**identity, axis: db}
        point = Point(label=label, variant=variant, x=x, settings=settings, probe=probe, **mixers)
        known = info and info.model_copy(update={axis: db})
        job = Job(lambda: link, axis, db, bool(sampling), name, known, bool(folder.path))
        remote = job._replace(make_link=factory) if factory else None
        return PointPlan(point, job, remote, spec, frame, batching, frames_key, bool(probe))

    return [*map(plan, wanted.places)]


def sweep_warnings(plans: Sequence[PointPlan]) -> list[str]:
    """What the links said when they were built, and what makes them unequal."""
    ours = {plan.point.label: plan.local.make_link() for plan in plans if plan.spec}
    links = {plan.local.name: plan.local.make_link() for plan in plans if plan.spec}
    found = [message for link in links.values() for message in link.warnings]
    longest = max(ours, key=lambda label: ours[label].warmup_blocks, default="")
    for label, link in ours.items():
        # Receivers with a name warn by themselves if their warm-up is too short.
        if not link.receiver_name and link.warmup_blocks < (most := ours[longest].warmup_blocks):
            found.append(
                f"{label!r} has a warm-up of {link.warmup_blocks} blocks and {longest!r} one of "
                f"{most}. If its receiver adapts, the errors that it makes while settling count "
                f"against it alone: give it warmup_blocks={most}"
            )
    return found + _mixed_domains(plans) + _unequal_blocks(plans)


def _mixed_domains(plans: Sequence[PointPlan]) -> list[str]:
    domains: dict[str, set[str]] = {}
    for plan in (plan for plan in plans if plan.spec):
        domains.setdefault(plan.point.label, set()).add(getattr(plan.spec, "domain", ""))
    return [
        f"some points of {label!r} are in the frequency domain, which hides inter-carrier "
        "interference, and others in the time domain; cfo_hz=0 does that. Give all domain='time'"
        for label, found in domains.items()
        if len(found) > 1
    ]


def _unequal_blocks(plans: Sequence[PointPlan]) -> list[str]:
    """A link built by hand tells its blocks only by the shape of its bits."""
    ours = {plan.spec.payload.shape[1] for plan in plans if plan.spec}
    infos = {plan.point.label: plan.local.info for plan in plans if plan.local.info}
    labels: dict[int, list[str]] = {}
    for label, info in infos.items():
        if ours and info.blocks_per_frame == 1 and info.bits_per_frame not in ours:
            labels.setdefault(info.bits_per_frame, []).append(label)
    return [
        f"the BLER of {first!r}{' and others' * bool(others)} takes each frame for one block of "
        f"{bits} bits, and that of another link has blocks of {min(ours)}. To compare BLERs, "
        "return the bits as [batch, block, bit]"
        for bits, (first, *others) in labels.items()
    ]


def _is_factory(source: Callable[..., Any]) -> bool:
    if not callable(source):
        raise ValueError(f"a link must be callable as link(batch_size, ebno_db), got {source!r}")
    if not (inspect.isroutine(source) or isinstance(source, type | partial)):
        return False
    try:
        inspect.signature(source).bind()
    except TypeError:
        return False
    return True
