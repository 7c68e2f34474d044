"""The share of devices that meet a BER."""

from collections.abc import Sequence

from scipy.special import betaincinv

from iqi_sionna.simulation.results.statistics import Estimate

DEVICE_AXIS = "device"


def share_meeting(rates: Sequence[Estimate], target: float) -> Estimate:
    """Clopper and Pearson's interval, with a device that is too close to call on the worse side."""
    count = len(rates)
    meeting, possibly, surely = (sum(x <= target for x in end) for end in zip(*rates, strict=True))
    low = betaincinv(surely, count - surely + 1, 0.025) if surely else 0.0
    high = betaincinv(possibly + 1, count - possibly, 0.975) if possibly < count else 1.0
    return Estimate(meeting / count, float(low), float(high))
