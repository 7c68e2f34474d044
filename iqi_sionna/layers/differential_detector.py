"""The differential Alamouti detector."""

from typing import NamedTuple

from keras import ops

from iqi_sionna._backend import Tensor
from iqi_sionna.alamouti import TINY, Quaternion, sum_antennas
from iqi_sionna.layers.base import serializable
from iqi_sionna.layers.psk import Psk
from iqi_sionna.layers.recurrent import Detector, delayed, last
from iqi_sionna.layers.soft_decisions import Evidence, NoiseTrack, calibrated_llrs, fresh_track


class DetectorState(NamedTuple):
    previous: Quaternion
    track: NoiseTrack


@serializable
class DifferentialDetector(Detector):
    """Decides the two entries of `Z_(k-1)^H Z_k`, summed over the RX antennas.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, and the noise variance `no`.

    Output: `[batch, n]` LLRs, `log P(1) / P(0)`, or with `hard_out=True` bits, which need no `no`.
    """

    def fresh_state(self, block: Quaternion) -> DetectorState:
        return DetectorState(block, fresh_track(block))

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: DetectorState
    ) -> tuple[Tensor, DetectorState]:
        previous = delayed(blocks, state.previous).stored()
        weight = ops.cast(index > 0, self.rdtype)
        bits, track = compare_blocks(self.psk, previous, blocks, no, weight, state.track)
        return bits, DetectorState(last(blocks), track)


def compare_blocks(
    psk: Psk,
    previous: Quaternion,
    current: Quaternion,
    no: Tensor | None,
    weight: Tensor,
    track: NoiseTrack,
) -> tuple[Tensor, NoiseTrack]:
    """LLRs of what took `previous` to `current`, or bits if there is no `no`."""
    products = (previous.H @ current).stored()
    if no is None:
        return psk.hard_bits(products.sum_antennas()), track
    # Weigh each antenna by its own noise, in units of the quietest one's.
    no = no + TINY
    quietest = ops.min(no, axis=1, keepdims=True)
    evidence = Evidence(
        (products * (quietest / no)).sum_antennas(),
        sum_antennas((current.norm2() + previous.norm2()) * (quietest / no)),
        2 * quietest,
        weight,
    )
    return calibrated_llrs(psk, evidence, 2 * current.parts.shape[2], track)
