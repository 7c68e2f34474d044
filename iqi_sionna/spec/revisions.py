"""Which links an earlier release counted differently, so that two kinds of counts never mix."""

from iqi_sionna.spec.link_spec import LinkSpec
from iqi_sionna.spec.payload import IDENTITY

# Raise this when a change alters the counts of a seed, and name the links in `latest_revision`.
COUNTS_VERSION = 5

# The counts version that first had a link's present counts, and what was wrong before.
Revision = tuple[int, str] | None


def latest_revision(spec: LinkSpec) -> Revision:
    """Add a case at the top with each new `COUNTS_VERSION`."""
    receiver, channel = spec.receiver, spec.channel
    removes_image = receiver.options.value.get("remove_rx_image", True)
    if any(each.early_taps for mixer in spec.mixers for each in mixer.imbalances):
        return 5, "its measured mixer delayed the signal"
    if spec.payload.reference != IDENTITY:
        return 5, "its TX impairments distorted the reference block more than the data"
    if spec.has_sync:
        return 4, "its sync could add an image, lose a frame, and follow less of the phase noise"
    if receiver.name == "pair" or (receiver.name == "wl" and removes_image):
        return 3, "its receiver had a floor from false locks"
    if receiver.kind.build:
        return 3, "its receiver may hold wl or pair, which had a floor from false locks"
    if channel.name in ("tdl-d", "tdl-e") and channel.antenna_correlation:
        return 2, "its channel had several dB of gain"
    if channel.name in ("umi", "uma") and spec.domain == "time":
        return 2, "it cut the channel's late paths"
    if spec.coderate is not None and spec.payload.num_counted > 2**24:
        return 2, "its interleaver corrupted the frames"
    return None
