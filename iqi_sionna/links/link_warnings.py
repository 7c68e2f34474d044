"""What a link's settings give cause to say."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from iqi_sionna._support.limits import DEFAULT_CODEWORD_LENGTH
from iqi_sionna.model.receivers import receiver_warnings
from iqi_sionna.model.sync import sync_warnings

if TYPE_CHECKING:
    from iqi_sionna.links.link import Link


def setting_warnings(link: "Link", given: Mapping[str, Any], needs_llrs: bool) -> list[str]:
    """Of a link that was `given` these arguments."""
    kind, found = link.receiver_kind, list[str]()
    if link.receiver_name:
        first = link.receiver_layers[0] if kind.layers else None
        found += receiver_warnings(
            link.receiver_name,
            kind,
            tx=link.tx_iqi.imbalances,
            rx=link.rx_iqi.imbalances,
            warmup_blocks=link.warmup_blocks,
            startup_blocks=getattr(first, "startup_blocks", 0),
            cfo_hz=given["cfo_hz"],
        )
    elif given["receiver_options"] and kind.waveform == "differential":
        found.append("receiver_options has no effect here: it needs a receiver by name")
    found += sync_warnings(link.receiver_name, kind, given, link.layout.bandwidth)
    if link.own_receiver:
        found += link.own_receiver.warnings(needs_llrs)
    if given["coderate"] is None and given["codeword_length"] != DEFAULT_CODEWORD_LENGTH:
        found.append("codeword_length has no effect here: it needs a coderate")
    return found
