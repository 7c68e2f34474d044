"""The parts of a ready-made link that no settings describe, and how to take their fingerprints."""

from collections.abc import Callable
from functools import partial
from typing import Any

from keras import KerasTensor

from iqi_sionna._support.fingerprint import UNKNOWN, Fingerprint, repeatable
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.programs import FREEZES_DRAWS, fingerprint
from iqi_sionna.backend.stream import GENERATOR, Key, Role, batch_key, drawing_from
from iqi_sionna.backend.tensors import DTYPES, Tensor
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.hardware.iq_imbalance import WidelyLinearLayer
from iqi_sionna.links.custom.parts import is_described
from iqi_sionna.links.media.impairment_chain import checked_call
from iqi_sionna.links.pipeline.pipeline import Pipeline
from iqi_sionna.spec.parts import name_of

# By its place in the link, each part and a function that traces it as it is then.
Tracers = dict[str, tuple[Any, Callable[[], Fingerprint]]]


def receiver(pipeline: Pipeline, batch_size: int) -> Tracers:
    """Return the tracer of its receiver, if that is a user's or has been altered."""
    stage = pipeline.detect
    if not stage.is_custom and all(map(is_described, pipeline.built[stage.spec.layers])):
        return {}
    frame, antennas = pipeline.spec.frame, stage.spec.num_rx_ant
    grid, (real, complex_) = pipeline.draw.medium.layout, DTYPES[frame.precision]
    y = Quaternion(
        KerasTensor([grid.num_blocks, batch_size, antennas, 2, 2, grid.num_active], real)
    )
    h = [batch_size, 1, antennas, 1, 2, grid.num_ofdm_symbols, grid.fft_size]
    csi = (KerasTensor(h, complex_),) * stage.num_csi_inputs
    trace = partial(fingerprint, stage.from_csi, y, KerasTensor((), real), csi, with_state=True)
    return {"receiver": (stage.layers[-1], trace)}


def hardware(pipeline: Pipeline, batch_size: int) -> Tracers:
    """Return the tracers of its mixers and impairments, as far as their configs do not say all."""
    spec, built = pipeline.spec, pipeline.built
    parts = {mixer.name: built[mixer] for mixer in spec.mixers}
    for end in ("tx", "rx"):
        chain = getattr(spec, f"{end}_impairments").value
        parts |= {f"{end.upper()} impairment {i}": part for i, part in enumerate(chain, 1)}
    tracers: Tracers = {}
    for place, part in parts.items():
        if not is_described(part):
            is_sent = not place.lower().startswith("rx")
            shape = pipeline.draw.medium.part_shape(is_sent, spec.has_sync)
            x = KerasTensor((batch_size, *shape), DTYPES[spec.frame.precision][1])
            function = partial(_distorted, part, spec.frame.grid.fft_size)
            tracers[place] = part, partial(fingerprint, function, x, batch_key(0, 0))
    return tracers


def _distorted(part: Any, fft_size: int, x: Tensor, key: Key) -> Any:
    with drawing_from(key, Role.TX_IMPAIRMENTS):
        gains = part.response(fft_size) if isinstance(part, WidelyLinearLayer) else ()
        return checked_call(part, x), gains


def of_parts(tracers: Tracers) -> dict[str, Fingerprint]:
    """Take the fingerprints of parts that get compiled, and warn of any that this would freeze."""
    found = {place: repeatable(trace) for place, (_, trace) in tracers.items()}
    for place, (part, _) in tracers.items():
        if FREEZES_DRAWS and found[place] == UNKNOWN:
            warn(
                f"the {place} ({name_of(part)}) computes something else each time that it is "
                "traced, as when it draws from NumPy's or Python's generator. Compiling freezes "
                "one such draw for all frames, so the BER is that draw's alone. Draw from "
                f"{GENERATOR}, for each frame"
            )
    return found
