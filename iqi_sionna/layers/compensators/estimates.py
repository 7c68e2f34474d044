"""Reading out the imbalance parameters that a compensator has estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from numpy.typing import NDArray
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensors import (
    Tensor,
    blockwise,
    compiled,
    has_value,
    on_device_of,
    to_numpy,
)
from iqi_sionna.layers.compensators import model_fit
from iqi_sionna.layers.compensators.rls import RLSCompensator
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import Shape
from iqi_sionna.layers.core.complex_parts import Complex
from iqi_sionna.layers.core.state import StreamCall


@dataclass(frozen=True)
class Estimates:
    """Imbalance parameters, comparable with `Imbalance.gamma_r` and `Imbalance.gamma_t ** 2`.

    `gamma_r` is `[batch, num_rx_ant]` and `gamma_t_squared` is `[batch]`, or NaN from a layer that
    does not estimate it. From `track`, they have a block axis after the batch.

    Args:
        gamma_r, gamma_t_squared: as a compensator's `estimates` or `track` found them.

    >>> Estimates(np.array([[0.1j]]), np.array([0.04])).rx_irr_db
    array([[20.]])
    """

    gamma_r: NDArray[Any]
    gamma_t_squared: NDArray[Any]

    def __repr__(self) -> str:
        is_tracked = np.ndim(self.gamma_r) > 2
        irrs = {"RX": self.rx_irr_db, "TX": self.tx_irr_db}
        known = {
            end: x[:, -1] if is_tracked else x for end, x in irrs.items() if not np.isnan(x).all()
        }
        medians = ", ".join(f"{end} IRR {np.median(x):.2f} dB" for end, x in known.items())
        when = " at the last block" if is_tracked else ""
        return f"<Estimates {list(np.shape(self.gamma_r))}: median {medians}{when}>"

    @property
    def gamma_t(self) -> NDArray[Any]:
        """Return one of the two roots. No blind receiver can tell `gamma_t` from `-gamma_t`."""
        return np.sqrt(self.gamma_t_squared)

    @property
    def rx_irr_db(self) -> NDArray[Any]:
        return _irr_db(self.gamma_r)

    @property
    def tx_irr_db(self) -> NDArray[Any]:
        return _irr_db(self.gamma_t)


def _irr_db(gamma: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(divide="ignore"):
        return -20 * np.log10(np.abs(gamma))


class Parameters(NamedTuple):
    gamma_r: Complex
    gamma_t_squared: Complex | tuple[()] = ()

    def estimates(self) -> Estimates:
        """Return the parameters as NumPy values."""
        gamma_r, square = self.gamma_r.numpy(), self.gamma_t_squared
        unknown = np.full(gamma_r.shape[:-1], complex(np.nan))
        return Estimates(gamma_r, square.numpy()[..., 0] if square else unknown)


def band_zeros(block: Quaternion) -> Tensor:
    """Return a zero for each antenna, as a real factor."""
    return ops.zeros_like(block.parts[..., :1, :1, :1])


class EstimatingCompensator(RLSCompensator):
    """A compensator that works from imbalance parameters, given or estimated.

    A subclass gives `adapt`, and a state with a `parameters` field.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        gamma_r: complex | Sequence[complex] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
        self.gamma_r = self.given("gamma_r", gamma_r)
        self._history = compiled(self._run_history)

    def given(self, name: str, value: Any) -> tuple[complex, ...] | None:
        """Check and remember a parameter. JSON has no complex numbers, so it is saved as text."""
        values = None
        if value is not None:
            try:
                values = tuple(complex(each) for each in np.ravel(value))
            except (TypeError, ValueError):
                values = ()
            if not values or not all(abs(each) < 1 for each in values):
                raise ValueError(f"{name} must be complex with a modulus below 1, got {value!r}")
        self.remember(**{name: values and [str(each) for each in values]})
        return values

    def adapt(
        self, blocks: Quaternion, index: Tensor, state: Any
    ) -> tuple[Any, tuple[Quaternion, Parameters]]:
        """Return the state after `blocks`, then each compensated block with its parameters."""
        raise NotImplementedError

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: Any
    ) -> tuple[Quaternion, Any]:
        def compensate(state: Any, inputs: tuple[Quaternion, Tensor]) -> tuple[Any, Quaternion]:
            state, (outputs, _) = self.adapt(*inputs, state)
            return state, outputs

        state, outputs = blockwise(compensate, state, (blocks, index))
        return outputs, state

    def count_inputs(self, shape: Shape, streaming: bool) -> tuple[int, int]:
        antennas, blocks = self.check_received(shape)
        if self.gamma_r and len(self.gamma_r) not in (1, antennas):
            raise self.shape_error(f"{len(self.gamma_r)} antennas, one for each gamma_r", shape)
        return antennas, blocks

    def call(
        self,
        inputs: Tensor,
        no: Tensor | None = None,
        initial_state: Tensor | None = None,
        return_state: bool = False,
    ) -> Any:
        outputs = super().call(inputs, no, initial_state, return_state)
        call = StreamCall.of(self, initial_state, return_state)
        if not call.is_streaming:
            self.check_frame(inputs.shape[3] // 2 - 1)
        # Only a state can be read for its estimates.
        if has_value(inputs) and (call.returns_state or self.stateful):
            self._check_fit(outputs[0] if call.returns_state else outputs)
        return outputs

    def check_frame(self, data_blocks: int) -> None:
        """Warn if a stream that ends after so many blocks is too short."""

    def _check_fit(self, grid: Tensor) -> None:
        if self.gamma_r:
            return
        active = to_numpy(self.layout.active(grid[: model_fit.FRAMES, 0]))
        pairs = active.reshape(*active.shape[:2], -1, 2, active.shape[-1])
        for reason in model_fit.misfits(pairs, self.psk.points):
            warn(
                f"the estimates of {type(self).__name__} cannot be trusted, as the data do not fit "
                f"its model: {reason}. Synchronise first, or use Imbalance.estimate"
            )

    def estimates(self, state: Tensor | None = None) -> Estimates:
        """Return the parameters in a state from `return_state=True`, or in a `stateful` layer."""
        if state is None:
            if not (self.stateful and self.built):
                raise ValueError(
                    "estimates() needs the state from layer(y, return_state=True), or a stateful "
                    "layer that has been called; track(y) needs neither"
                )
            state = self.state
        state = ops.convert_to_tensor(state, self.rdtype)
        fewest = len(self.gamma_r or [0])
        size = self._state_size(fewest)
        antennas, rest = fewest, state.shape[-1] - size
        if fewest == 1:
            added, rest = divmod(rest, self._state_size(2) - size)
            antennas += added
        if len(state.shape) != 2 or rest or antennas < 1:
            raise self.shape_error("a state that this layer returned", state.shape)
        return self.unpack_state(state, antennas).parameters.estimates()

    def track(self, y: Tensor) -> Estimates:
        """Return the parameters at every block of a grid that starts with its reference block."""
        self.count_inputs(tuple(y.shape), streaming=False)
        with on_device_of(y):
            output, parameters = self._history(ops.cast(y, self.cdtype))
            self._check_fit(output)
        history = parameters.estimates()
        return Estimates(history.gamma_r.swapaxes(0, 1), history.gamma_t_squared.swapaxes(0, 1))

    def _run_history(self, y: Tensor) -> tuple[Tensor, Parameters]:
        blocks = self.read(y)
        state, index = self._start_stream(blocks)
        _, (outputs, history) = self.adapt(blocks, index, state)
        return self.write(outputs), history
