"""The compensator for a link whose only imbalance is the receiver's."""

from typing import NamedTuple

from keras import ops

from iqi_sionna._support.backend import Tensor, materialize, scan
from iqi_sionna._support.run_time_values import value_of
from iqi_sionna.layers.compensators.estimates import (
    EstimatingCompensator,
    Parameters,
    Scalar,
    band_zeros,
)
from iqi_sionna.layers.compensators.rls import REGULARISATION, Observation, regress
from iqi_sionna.layers.core.alamouti import ENTRY, PART, Quaternion, band_sum, off_zero
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.core.rx_image import remove_image

# An IRR of 3 dB. The output's gain has a pole at |gamma_r| = 1, which degenerate input could reach.
_MAX_POWER = 0.5


class RxOnlyState(NamedTuple):
    parameters: Parameters
    energy: Tensor
    previous: Quaternion


@serializable
class RxOnlyCompensator(EstimatingCompensator):
    """Cancels the RX image with `Z + gamma_r bar(Z)`, one `gamma_r` for each antenna.

    It is the recursive least squares (RLS) of `WLCompensator`, with `R` and the first entry of
    `E Delta^H` summed over the band. As `gamma_r` does not depend on the channel, speed costs
    nothing. TX imbalance stays uncompensated.
    With `gamma_r=` given, nothing adapts. `estimates` and `track` read the estimate.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; or give its `constellation`.
        forgetting: of the RLS, applied once a block; 0.81. Less follows faster fading.
        gamma_r: a known value, or one for each antenna.
        return_state, stateful: to carry a stream over calls, as in Keras's RNNs.

    Input and output: `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`.

    >>> import keras
    >>> from iqi_sionna.layers import DifferentialDetector
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> compensator = RxOnlyCompensator(grid, 2)
    >>> DifferentialDetector(grid, 2, overfit=compensator.overfit)(compensator(y), no).shape
    (None, 4960)
    """

    def fresh_state(self, block: Quaternion) -> RxOnlyState:
        zeros = band_zeros(block)
        return RxOnlyState(Parameters(Scalar.filled(self.gamma_r or [0j], zeros)), zeros, block)

    def adapt(
        self, blocks: Quaternion, index: Tensor, state: RxOnlyState
    ) -> tuple[RxOnlyState, tuple[Quaternion, Parameters]]:
        state, history = scan(self._step, state, (blocks, ops.cast(index > 0, self.rdtype)))
        return state, (remove_image(blocks, *history.gamma_r), history)

    def _step(
        self, state: RxOnlyState, inputs: tuple[Quaternion, Tensor]
    ) -> tuple[RxOnlyState, Parameters]:
        block, has_data = inputs
        if self.gamma_r:
            return state, state.parameters
        gamma = state.parameters.gamma_r
        entry = ops.concatenate(list(gamma), axis=PART)
        diagonal = Quaternion(
            ops.concatenate([entry, ops.zeros_like(entry)], axis=ENTRY)
        ).materialize()
        previous = state.previous
        seen = Observation(block, block.bar().materialize(), previous, previous.bar().materialize())
        fit = regress(self.psk, diagonal, seen)
        added = fit.regressor.norm2() + REGULARISATION * block.norm2()
        energy = value_of(self, "forgetting") * state.energy + band_sum(materialize(added))
        slope = Quaternion(band_sum((fit.error @ fit.regressor.H).materialize().parts))
        change_real, change_imag, *_ = (slope * (has_data / off_zero(energy))).components()
        real, imag = gamma.real - change_real, gamma.imag - change_imag
        shrink = ops.rsqrt(ops.maximum((real * real + imag * imag) / _MAX_POWER, 1.0))
        parameters = Parameters(Scalar(real * shrink, imag * shrink))
        return RxOnlyState(parameters, energy, block), parameters
