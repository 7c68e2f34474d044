"""Plans the points of links that were built in Python."""

from collections.abc import Sequence
from typing import Any

from iqi_sionna.simulation.counting.called_link import runs_its_pipeline
from iqi_sionna.simulation.counting.identity import has_custom_parts
from iqi_sionna.simulation.counting.job import Job
from iqi_sionna.simulation.experiment.values import irrs_db
from iqi_sionna.simulation.planning.building import BuiltLink
from iqi_sionna.simulation.planning.plan import PointPlan, mixer_figures
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.simulation.results.yields import DEVICE_AXIS
from iqi_sionna.spec.sampling import NEEDS_GAUSSIAN


def link_plans(built: BuiltLink, axis: str, sampling: str | None) -> list[PointPlan]:
    """Plan one point for each SNR, which is in `snr_db` or `ebno_db` as `axis` says."""
    link, wanted, spec = built.link, built.wanted, built.spec
    if sampling and not runs_its_pipeline(link):
        raise ValueError(
            "sampling: deep-fades has to draw the channel, and a link of your own draws it "
            "itself. Give your parts to a DifferentialLink or a CoherentLink"
        )
    if sampling and spec and not spec.channel.has_independent_paths:
        model = type(link.channel_model).__name__
        if spec.channel.antenna_correlation:
            model = "TDL with antenna_correlation"
        raise ValueError(f"sampling: {NEEDS_GAUSSIAN}. A {model} is not")
    settings = {
        "link": built.digest,
        **wanted.values,
        **({"sampling": sampling} if sampling else {}),
    }
    mixers: dict[str, Any] = {
        f"{end}_irr_db": irrs_db(getattr(getattr(link, f"{end}_iqi", None), "imbalances", ()))
        for end in ("tx", "rx")
    }
    if spec and DEVICE_AXIS in wanted.values:
        mixers["mixers"] = mixer_figures(spec, "datasheet")
    # A link that is called whole shares nothing, and so is no faster beside another.
    frames_key = (spec.draw, bool(sampling)) if spec and runs_its_pipeline(link) else wanted.name
    frame, is_custom, plans = built.frame(bool(sampling)), has_custom_parts(link), []
    for label, variant, coordinates, x, db in wanted.positions:
        own = {**settings, axis: db}
        point = Point(
            label=label, variant=variant, coordinates=coordinates, x=x, settings=own, **mixers
        )
        job = Job(lambda: link, axis, db, bool(sampling), wanted.name, built.info)
        plans.append(
            PointPlan(point, job, built.make_elsewhere, spec, frame, frames_key, is_custom)
        )
    return plans


def sweep_warnings(links: Sequence[BuiltLink]) -> list[str]:
    """Return what the links said when they were built, and what makes them unequal."""
    ours = [built for built in links if built.spec]
    said = [message for built in ours for message in built.link.warnings]
    curves = [(each.label, built) for built in links for each in built.wanted.positions]
    ready_made = [(label, built.link) for label, built in curves if built.spec]
    by_hand = {label: built.info for label, built in curves if built.info}
    blocks = {built.link.pipeline.spec.payload.shape[1] for built in ours}
    unequal = _short_warmups(dict(ready_made))
    return said + unequal + _unequal_blocks(by_hand, blocks)


def _short_warmups(links: dict[str, Any]) -> list[str]:
    longest = max(links, key=lambda label: links[label].warmup_blocks, default="")
    most = links[longest].warmup_blocks if links else 0
    return [
        f"{label!r} has a warm-up of {link.warmup_blocks} blocks and {longest!r} one of "
        f"{most}. If its receiver adapts, the errors that it makes while settling count "
        f"against it alone: give it warmup_blocks={most}"
        for label, link in links.items()
        # Receivers with a name warn by themselves if their warm-up is too short.
        if not link.receiver_name and link.warmup_blocks < most
    ]


def _unequal_blocks(by_hand: dict[str, Any], ours: set[int]) -> list[str]:
    """A link built by hand tells its blocks only by the shape of its bits."""
    labels: dict[int, list[str]] = {}
    for label, info in by_hand.items():
        if ours and info.blocks_per_frame == 1 and info.bits_per_frame not in ours:
            labels.setdefault(info.bits_per_frame, []).append(label)
    return [
        f"the BLER of {first!r}{' and others' if others else ''} takes each frame for one block of "
        f"{bits} bits, and that of another link has blocks of {min(ours)}. To compare BLERs, "
        "return the bits as [batch, block, bit]"
        for bits, (first, *others) in labels.items()
    ]
