"""The coherent Alamouti link."""

from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.core.qam import psk_or_qam
from iqi_sionna.links.link import Link


@serializable
class CoherentLink(Link):
    """Coherent Alamouti STBC-OFDM, with the pilots that its receiver needs.

    Its frame has the same length as a `DifferentialLink`'s, and pilots take the place of data.
    The default receiver knows the channel. `Link` lists the arguments.

    >>> bits, bits_hat = CoherentLink(num_blocks=10)(4, ebno_db=10)
    >>> list(bits_hat.shape)
    [4, 2480]
    """

    default_receiver = "coherent"
    read_alphabet = psk_or_qam
