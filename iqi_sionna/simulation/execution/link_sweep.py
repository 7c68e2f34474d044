"""The runner for links that were built in Python."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from iqi_sionna._support.checks import whole
from iqi_sionna._support.warnings import recorded
from iqi_sionna.model.sampling import read_sampling
from iqi_sionna.plugins.travel import Packed, pack, unpack
from iqi_sionna.simulation.execution import sizing
from iqi_sionna.simulation.execution.adding import saved_points
from iqi_sionna.simulation.execution.devices import inspect_machine, on_device
from iqi_sionna.simulation.execution.groups import Group
from iqi_sionna.simulation.execution.runner import Folder, Progress, fill
from iqi_sionna.simulation.execution.tasks import Counter
from iqi_sionna.simulation.output.results import Point, Result
from iqi_sionna.simulation.spec.resources import Resources
from iqi_sionna.simulation.spec.schema import about, check_keys
from iqi_sionna.simulation.spec.stop import Stop
from iqi_sionna.simulation.spec.values import irrs_db, parse_numbers

if TYPE_CHECKING:
    from iqi_sionna.simulation.execution.link_counter import LinkCounter

Levels = float | str | Sequence[float] | None
Probe = tuple[float, float, int]


def sweep(
    links: Callable[..., Any] | Mapping[str, Callable[..., Any]],
    *,
    snr_db: Levels = None,
    ebno_db: Levels = None,
    sampling: str = "plain",
    seed: int = 1,
    title: str = "",
    out: Folder = None,
    progress: Progress = None,
    **options: Any,
) -> Result:
    """Measure any links over `snr_db` or `ebno_db`, and give the `Result`.

    Args:
        links: one, or several by label. Each is called as `link(batch_size, ebno_db)`, gives
            `(bits, bits_hat)` with one independent frame in each row, and draws from Sionna's
            generators. A function without arguments that returns the link does too, and is how
            a link with parts of your own gets to workers.
        snr_db, ebno_db: one of them: a number, a list, or a range as in `"0:5:40"`.
        sampling: `deep-fades` reaches low BERs with this package's links on a delay profile.
        seed, title: as in an `Experiment`.
        out, progress: as in `run`.
        options: `frames`, `precision` and `max_frames`, and the resources of `run`.

    >>> from iqi_sionna.links import DifferentialLink
    >>> result = sweep({"plain": DifferentialLink(num_blocks=2)}, snr_db="0:5:10", frames=8)
    >>> [point.x for point in result.curve("plain")]
    [0.0, 5.0, 10.0]
    """
    check_keys(options, [*Stop.model_fields, *Resources.model_fields])
    stop = Stop(**{key: options.pop(key) for key in Stop.model_fields if key in options})
    resources = Resources(**options)
    method = read_sampling(sampling)
    if (snr_db is None) == (ebno_db is None):
        raise ValueError("give either snr_db or ebno_db")
    axis = "snr_db" if ebno_db is None else "ebno_db"
    with about(axis):
        levels = list(dict.fromkeys(parse_numbers(snr_db if ebno_db is None else ebno_db)))
    result = Result(title=title, axis=axis, seed=whole("seed", seed, 0, 2**63 - 1), stop=stop)
    sources = links if isinstance(links, Mapping) else {"link": links}
    if not sources:
        raise ValueError("give at least one link")
    saved = saved_points(out)
    machine = inspect_machine("auto" if resources.scheduler else resources.device)
    with on_device(machine.device), recorded(mute=True) as log:
        made = {
            str(k): _group(
                str(k),
                link,
                axis,
                levels,
                resources,
                method,
                [p for p in saved if p.label == str(k)],
            )
            for k, link in sources.items()
        }
    groups = [group for group, _ in made.values()]
    built = {label: counter.link for label, (_, counter) in made.items()}
    result.points = [point for group in groups for point in group.points]
    result.add_warnings([*log, *_link_warnings(built)])
    revisions = [counter.revision() for _, counter in made.values() for _ in levels]
    return fill(result, groups, out, resources, progress, revisions)


def _link_warnings(links: dict[str, Any]) -> list[str]:
    """What the links said when they were built, and what makes them unequal."""
    from iqi_sionna.links.link import Link

    ours = {label: link for label, link in links.items() if isinstance(link, Link)}
    found = [message for link in ours.values() for message in link.warnings]
    longest = max(ours, key=lambda label: ours[label].warmup_blocks, default="")
    for label, link in ours.items():
        # Receivers with a name warn by themselves if their warm-up is too short.
        if not link.receiver_name and link.warmup_blocks < (most := ours[longest].warmup_blocks):
            found.append(
                f"{label!r} has a warm-up of {link.warmup_blocks} blocks and {longest!r} one of "
                f"{most}. If its receiver adapts, the errors that it makes while settling count "
                f"against it alone: give it warmup_blocks={most}"
            )
    return found


def _group(
    label: str,
    source: Any,
    axis: str,
    levels: list[float],
    resources: Resources,
    sampling: str | None,
    saved: list[Point],
) -> tuple[Group, "LinkCounter"]:
    from iqi_sionna.simulation.execution.link_counter import LinkCounter, is_factory, portable

    factory = source if is_factory(source) else None
    link = factory() if factory else source
    trial_size = resources.batch_size or 2
    counter = LinkCounter(link, axis, levels, trial_size, sampling)
    receivers = pack([getattr(link, "receiver_name", "")])
    factory = None if receivers is None else factory or portable(link)
    if factory is None and (resources.workers or resources.scheduler):
        raise ValueError(
            "workers build their own copy of a link: pass a function without arguments that "
            "returns it, in place of the link itself"
        )
    frame = counter.footprint()
    if resources.batch_size:
        # The size of a user's link is only a guess, which a stated batch size overrules.
        room = sizing.spare_bytes(resources.memory_gb) / (resources.batch_size + 1)
        frame = frame._replace(bytes=min(frame.bytes, room))

    digest, probe = _recognised(counter, saved, (min(levels), max(levels), trial_size))
    identity = {"link": digest} | ({"sampling": sampling} if sampling else {})
    mixers = {
        f"{end}_irr_db": irrs_db(getattr(getattr(link, f"{end}_iqi", None), "imbalances", ()))
        for end in ("tx", "rx")
    }
    points = [
        Point(label=label, x=x, settings={**identity, axis: x}, probe=probe, **mixers)
        for x in levels
    ]
    elsewhere = (
        partial(_start, factory, receivers or {}, axis, levels, trial_size, sampling)
        if factory
        else None
    )
    return Group(points, frame, here=lambda stages: counter, elsewhere=elsewhere), counter


def _recognised(counter: "LinkCounter", saved: list[Point], probe: Probe) -> tuple[str, Probe]:
    """The link's digest, taken as for its saved points if that shows it to be the same link."""
    digests = {point.settings.get("link") for point in saved}
    own = counter.fingerprint(*probe)
    earlier = [point.probe for point in saved if point.probe]
    if saved and not earlier:
        ends = min(point.x for point in saved), max(point.x for point in saved)
        earlier = [(*ends, size) for size in (2, saved[0].batch_size or 2)]
    for other in dict.fromkeys(earlier if own not in digests else []):
        if (digest := counter.fingerprint(*other)) in digests:
            return digest, other
    return own, probe


def _start(
    factory: Callable[[], Any],
    receivers: Packed,
    axis: str,
    levels: list[float],
    size: int,
    sampling: str | None,
    stages: dict[Any, Any],
) -> Counter:
    from iqi_sionna.simulation.execution.link_counter import LinkCounter

    unpack(receivers)
    return LinkCounter(factory(), axis, levels, size, sampling)
