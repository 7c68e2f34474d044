"""The compensator for a link whose only imbalance is the receiver's.

Numbers in brackets are equations of the manual's "How the receivers work".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from keras import ops
from sionna.phy.mapping import Constellation
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.run_time_values import value_of
from iqi_sionna.backend.tensors import Tensor, materialize, scan
from iqi_sionna.layers.compensators.estimates import EstimatingCompensator, Parameters, band_zeros
from iqi_sionna.layers.compensators.rls import REGULARISATION, Received, regress
from iqi_sionna.layers.core.alamouti import ENTRY, PART, Quaternion, band_sum, off_zero
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.core.complex_parts import Complex, entries
from iqi_sionna.layers.steps.rx_image import remove_image
from iqi_sionna.spec.receivers import FORGETTING

# The largest `|gamma_r|^2`, an IRR of 3 dB. (3) has a pole at 1, which bad input could reach.
_MAX_POWER = 0.5


class RxOnlyState(NamedTuple):
    parameters: Parameters
    energy: Tensor
    previous: Quaternion


@serializable
class RxOnlyCompensator(EstimatingCompensator):
    """Cancels the RX image with `Z + gamma_r bar(Z)`, one `gamma_r` for each antenna.

    It is the recursive least squares (RLS) of `WLCompensator`, with `Phi` and the first entry of
    `E Delta^H` summed over the band: (11) in the manual, and 69 in the paper of Chen et al. As
    `gamma_r` does not depend on the channel, speed costs nothing. TX imbalance stays uncompensated.
    With `gamma_r=` given, nothing adapts. `estimates` and `track` read the estimate.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; 2 by default.
        constellation: in its place, one from `psk_constellation`, or a name such as `8psk`.
        forgetting: `lambda`, applied once a block. Less follows faster fading.
        gamma_r: a known value, or one for each antenna.
        return_state, stateful: to carry a stream over calls, as in Keras's RNNs.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Input and output: `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`.

    >>> import keras
    >>> from iqi_sionna.layers import DifferentialDetector
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> compensator = RxOnlyCompensator(grid, 2)
    >>> DifferentialDetector(grid, 2)(compensator(y), no).shape
    (None, 4960)
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        constellation: Constellation | str | None = None,
        forgetting: float = FORGETTING.default,
        gamma_r: complex | Sequence[complex] | None = None,
        return_state: bool = False,
        stateful: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            resource_grid,
            num_bits_per_symbol,
            constellation=constellation,
            forgetting=forgetting,
            gamma_r=gamma_r,
            return_state=return_state,
            stateful=stateful,
            precision=precision,
            **kwargs,
        )

    def fresh_state(self, block: Quaternion) -> RxOnlyState:
        zeros = band_zeros(block)
        gamma_r = Complex.filled(self.gamma_r or [0j], zeros)
        return RxOnlyState(Parameters(gamma_r), energy=zeros, previous=block.zeros())

    def adapt(
        self, blocks: Quaternion, index: Tensor, state: RxOnlyState
    ) -> tuple[RxOnlyState, tuple[Quaternion, Parameters]]:
        state, history = scan(self._step, state, (blocks, ops.cast(index > 0, self.rdtype)))
        return state, (remove_image(blocks, history.gamma_r), history)  # (3)

    def _step(
        self, state: RxOnlyState, inputs: tuple[Quaternion, Tensor]
    ) -> tuple[RxOnlyState, Parameters]:
        z, has_data = inputs
        if self.gamma_r:
            return state, state.parameters
        gamma_r = state.parameters.gamma_r
        first = ops.concatenate(list(gamma_r), axis=PART)
        gamma = Quaternion(ops.concatenate([first, ops.zeros_like(first)], ENTRY)).materialize()
        now, before = Received.of(z), Received.of(state.previous)
        fit = regress(self.psk, gamma, now, before.compensated(gamma), before.z_bar)  # (5) to (7)

        # (11)
        added = fit.delta.norm2() + REGULARISATION * z.norm2()
        energy = value_of(self, "forgetting") * state.energy + band_sum(materialize(added))
        slope = Quaternion(band_sum((fit.error @ fit.delta.H).materialize().parts))
        gamma_r -= entries(slope * (has_data / off_zero(energy)))[0]
        parameters = Parameters(gamma_r * ops.rsqrt(ops.maximum(gamma_r.abs2() / _MAX_POWER, 1.0)))
        return RxOnlyState(parameters, energy, previous=z), parameters
