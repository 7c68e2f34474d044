"""What a result's table does not show."""

from iqi_sionna.simulation.results.result import Point, Result
from iqi_sionna.spec.parts import ChannelSpec

# A plain point with fewer effective frames than this is far from its precision for want of fades.
FEW_FRAMES = 50


def notes(result: Result) -> list[str]:
    """For the command line."""
    found = {
        (point.label, formula): f"no {formula} overlay for {point.label}: {reason}"
        for point in result.points
        for formula, reason in point.theory.items()
        if isinstance(reason, str)
    }
    lines = list(found.values())
    if short := sum(point.stopped == "budget" for point in result.points):
        lines.append(
            f"{short} of {len(result.points)} points used up the budget before reaching a "
            f"precision of {result.stop.precision:g}. Raise --max-frames to extend them"
        )
    lines += sampling_advice(result, "--sampling deep-fades")
    if any(point.frames > result.stop.budget for point in result.points):
        lines.append("some points already had more frames than were asked for, and keep them")
    return lines


def sampling_advice(result: Result, how: str) -> list[str]:
    """A pointer to importance sampling, if it would help."""
    if not (count := sum(map(_lacks_fades, result.points))):
        return []
    return [
        f"{count} of {len(result.points)} points ended on their budget with few bad frames or "
        f"none. On rayleigh or a delay profile, {how} draws the rare fades on purpose"
    ]


def _lacks_fades(point: Point) -> bool:
    channel = point.settings.get("channel", "")
    correlation = point.settings.get("antenna_correlation", 0)
    is_served = ChannelSpec(channel, antenna_correlation=correlation).has_independent_paths
    is_plain = "coderate" not in point.settings and point.tally.weighted_bits is None
    is_ours = bool(point.info and point.info.system) or "link" not in point.settings
    has_few = point.effective_frames < min(FEW_FRAMES, point.frames / 4)
    return is_served and is_plain and is_ours and point.stopped == "budget" and has_few
