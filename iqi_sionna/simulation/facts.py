"""What one of our links says about itself before it has run."""

import numpy as np

from iqi_sionna.channels.survey import max_doppler_hz
from iqi_sionna.links.link import Link
from iqi_sionna.simulation.results import Facts


def link_facts(
    link: Link, channel_link: Link, snr_db: float | None, ebno_db: float | None
) -> Facts:
    """The facts of one of our links on the channel of another, at a level given either way."""
    offset = 10 * float(np.log10(link.ebno_to_no(0.0)))
    blocks, bits = link.payload.shape
    # A failed codeword has about a tenth of its bits wrong. A faded subcarrier has half of its
    # own, for as long as the fade lasts: the frame, or half a Doppler period.
    doppler = max_doppler_hz(channel_link.channel_model) or 0
    periods = doppler * 2 * link.num_blocks / link.layout.symbol_rate
    share = 0.1 if link.payload.code else 0.5 / link.layout.num_active / max(2 * periods, 1)
    return Facts(
        bits_per_frame=blocks * bits,
        blocks_per_frame=blocks,
        burst=max(share * blocks * bits, 1),
        bit_rate=link.bit_rate,
        snr_db=snr_db if ebno_db is None else ebno_db - offset,
        ebno_db=ebno_db if snr_db is None else snr_db + offset,
    )
