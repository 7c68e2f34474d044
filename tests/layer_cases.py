"""Arguments and inputs for every layer that `iqi_sionna.layers` exports, on either backend."""

import functools
from dataclasses import dataclass, field

import keras
import numpy as np
from keras import ops
from sionna.phy.fec.ldpc import LDPC5GEncoder
from support import plain_encode, plain_receive

from iqi_sionna import Imbalance, layers
from iqi_sionna.backend.tensors import to_numpy
from iqi_sionna.layers.core.psk import psk_points
from iqi_sionna.links import make_resource_grid

BATCH, BLOCKS, ACTIVE = 3, 12, 12
GRID = make_resource_grid(BLOCKS, 16, guard_carriers=1)
SEVERE = Imbalance.preset("severe")


@dataclass
class Case:
    inputs: tuple[str, ...]
    args: tuple = (GRID, 2)
    kwargs: dict = field(default_factory=dict)


CASES = {
    "AlamoutiCombiner": Case(("y", "h", "no"), (GRID,)),
    "AlamoutiEncoder": Case(("data",), (GRID,), {"pilot_spacing": 4}),
    "CarrierOffset": Case(("samples",), (1e3, 1e6)),
    "DCCanceller": Case(("samples",), ()),
    "DCOffset": Case(("samples",), (-10,)),
    "ImageCanceller": Case(("samples",), ()),
    "PhaseNoise": Case(("samples",), (0, 1e6)),
    "PhaseTracker": Case(("turning",)),
    "PilotPhaseSmoother": Case(("turning",), kwargs={"pilot_spacing": 4, "tracking_pilots": 2}),
    "PilotPhaseTracker": Case(("turning",), kwargs={"pilot_spacing": 4}),
    "Synchroniser": Case(("samples",), (GRID,)),
    "TimingOffset": Case(("samples",), (3,)),
    "CoherentDetector": Case(("y", "h", "no")),
    "CoherentWLDetector": Case(("y", "no"), kwargs={"pilot_spacing": 4}),
    "DifferentialAlamoutiEncoder": Case(("symbols",), (GRID,)),
    "DifferentialDetector": Case(("y", "no")),
    "GenieDetector": Case(("y", "h", "image", "no")),
    "LDPCDecoder": Case(("llrs",), (LDPC5GEncoder(30, 72, 2),), {"num_iter": 4}),
    "LSDetector": Case(("y", "no"), kwargs={"pilot_spacing": 4, "interpolation": "nn"}),
    "PBCompensator": Case(("y",), kwargs={"startup_blocks": 5}),
    "PairDetector": Case(("y", "no")),
    "PairSmoother": Case(("y", "no")),
    "PreDistorter": Case(("x",), ([0.1j, 0.2],)),
    "RxIQI": Case(("y",), ([SEVERE, SEVERE.with_filters([1, 0.1], skew=0.1)],)),
    "RxOnlyCompensator": Case(("y",)),
    "TxIQI": Case(("x",), ([SEVERE, "moderate"],)),
    "WLCompensator": Case(("y",), kwargs={"forgetting": 0.9}),
}
EXPORTED = [name for name in layers.__all__ if isinstance(getattr(layers, name), type)]
EXPORTED = [name for name in EXPORTED if issubclass(getattr(layers, name), keras.layers.Layer)]
# Its shapes, precision and errors are its block's.
EXPORTED.remove("SionnaLayer")


def make_signals():
    rng = np.random.default_rng(1)
    symbols = psk_points(2)[rng.integers(4, size=(BATCH, (BLOCKS - 1) * 2 * ACTIVE))]
    x = plain_encode(symbols, GRID)
    y, h = plain_receive(rng, x, SEVERE, 0.01, antennas=2)
    image, data, no = 0.2 * h[..., ::-1], symbols[:, : 8 * 2 * ACTIVE], np.full(BATCH, 0.01)
    turning = y * np.exp(0.2j * rng.normal(size=(2 * BLOCKS, 1)))
    samples = np.fft.ifft(np.fft.ifftshift(y, axes=-1), norm="ortho")
    samples = np.concatenate([samples[..., -4:], samples], axis=-1).reshape(BATCH, 1, 2, -1)
    samples *= np.exp(0.1j * np.arange(samples.shape[-1]))
    grids = {"x": x, "y": y, "h": h, "image": image, "turning": turning}
    grids["llrs"] = rng.normal(size=(BATCH, 2, 72))
    return {"symbols": symbols, "data": data, "no": no, "samples": samples, **grids}


SIGNALS = make_signals()


def build(name, **kwargs):
    case = CASES[name]
    return getattr(layers, name)(*case.args, **case.kwargs, **kwargs)


built = functools.cache(build)


def inputs_of(name, double=False):
    arrays = [SIGNALS[key] for key in CASES[name].inputs]
    narrow = [x.astype(np.complex64 if np.iscomplexobj(x) else np.float32) for x in arrays]
    return [ops.convert_to_tensor(x) for x in (arrays if double else narrow)]


def assert_same(actual, expected, tolerance=2e-3):
    for got, want in zip(keras.tree.flatten(actual), keras.tree.flatten(expected), strict=True):
        got, want = to_numpy(got), to_numpy(want)
        assert got.shape == want.shape
        assert np.abs(want).max() > 0
        np.testing.assert_allclose(got, want, rtol=tolerance, atol=tolerance * np.abs(want).mean())


def functional_model(layer, inputs):
    symbolic = [keras.Input(x.shape[1:], dtype=ops.dtype(x)) for x in inputs]
    return keras.Model(symbolic, layer(*symbolic))
