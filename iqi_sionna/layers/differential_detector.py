"""The differential Alamouti detector."""

from typing import NamedTuple

from keras import ops

from iqi_sionna._backend import Tensor
from iqi_sionna.alamouti import TINY, Quaternion, sum_antennas
from iqi_sionna.layers.base import serializable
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
        products = (previous.H @ blocks).stored()
        if self.hard_out or no is None:
            bits = self.psk.hard_bits(products.sum_antennas())
            return bits, state._replace(previous=last(blocks))
        # Weigh each antenna by its own noise, in units of the quietest one's.
        no = no + TINY
        quietest = ops.min(no, axis=1, keepdims=True)
        evidence = Evidence(
            (products * (quietest / no)).sum_antennas(),
            sum_antennas((blocks.norm2() + previous.norm2()) * (quietest / no)),
            2 * quietest,
            ops.cast(index > 0, self.rdtype),
        )
        llrs, track = calibrated_llrs(self.psk, evidence, 2 * blocks.parts.shape[2], state.track)
        return llrs, DetectorState(last(blocks), track)
