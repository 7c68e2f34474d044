"""Wherever a link takes a layer, the `call` of a subclass is what runs."""

import functools

import keras
import numpy as np
import pytest
from backends import identity, tf, variable
from hypothesis import strategies as st
from keras import ops
from random_links import examples, holds
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GEncoder

from iqi_sionna import Imbalance, layers, register_receiver
from iqi_sionna.backend.tensors import to_numpy
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, run, sweep

pytestmark = pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
GRID = make_resource_grid(5, 16, cyclic_prefix_length=8)
PILOTS = {"pilot_spacing": 2}


def as_receiver(kind, layer):
    return kind, {"receiver": layer}


def before_detector(layer):
    return DifferentialLink, {
        "receiver": keras.Sequential([layer, layers.DifferentialDetector(GRID, hard_out=True)])
    }


def before_pilot_detector(layer):
    detector = layers.LSDetector(GRID, **layer.pilots.options)
    return CoherentLink, {"receiver": keras.Sequential([layer, detector])}


def as_impairment(layer):
    return DifferentialLink, {"rx_impairments": [layer]}


def within_receiver(layer, *inputs):
    """A receiver that calls a layer which has no place of its own in a link."""

    def receiver(y, no):
        total = ops.sum(ops.abs(keras.tree.flatten(layer(*(x(y) for x in inputs)))[0]))
        return ops.full([ops.shape(y)[0], 224], total)

    return as_receiver(DifferentialLink, receiver)


def symbols(count):
    return lambda y: ops.ones([ops.shape(y)[0], count], y.dtype)


# For each public layer, from its subclass to the kind of link and the arguments that hold it.
USES = {
    "TxIQI": lambda make: (DifferentialLink, {"tx_iqi": make("severe")}),
    "RxIQI": lambda make: (DifferentialLink, {"rx_iqi": make(Imbalance().with_filters(skew=0.1))}),
    "PreDistorter": lambda make: (CoherentLink, {"predistorter": make(0.1)}),
    "DifferentialDetector": lambda make: as_receiver(DifferentialLink, make(GRID)),
    "PairDetector": lambda make: as_receiver(DifferentialLink, make(GRID)),
    "PairSmoother": lambda make: as_receiver(DifferentialLink, make(GRID)),
    "GenieDetector": lambda make: as_receiver(DifferentialLink, make(GRID)),
    "CoherentDetector": lambda make: as_receiver(CoherentLink, make(GRID)),
    "LSDetector": lambda make: as_receiver(CoherentLink, make(GRID, **PILOTS)),
    "CoherentWLDetector": lambda make: as_receiver(CoherentLink, make(GRID, **PILOTS)),
    "WLCompensator": lambda make: before_detector(make(GRID)),
    "PBCompensator": lambda make: before_detector(make(GRID, startup_blocks=2)),
    "RxOnlyCompensator": lambda make: before_detector(make(GRID)),
    "PhaseTracker": lambda make: before_detector(make(GRID)),
    "PilotPhaseTracker": lambda make: before_pilot_detector(make(GRID, **PILOTS)),
    "PilotPhaseSmoother": lambda make: before_pilot_detector(make(GRID, **PILOTS)),
    "SionnaLayer": lambda make: as_impairment(make(identity)),
    "CarrierOffset": lambda make: as_impairment(make(10, 1e6)),
    "PhaseNoise": lambda make: as_impairment(make(10, 1e6)),
    "DCOffset": lambda make: as_impairment(make(-20)),
    "TimingOffset": lambda make: as_impairment(make(1)),
    "DCCanceller": lambda make: as_impairment(make()),
    "ImageCanceller": lambda make: as_impairment(make()),
    "DifferentialAlamoutiEncoder": lambda make: within_receiver(make(GRID), symbols(112)),
    "AlamoutiEncoder": lambda make: within_receiver(make(GRID), symbols(140)),
    "AlamoutiCombiner": lambda make: within_receiver(
        make(GRID), identity, lambda y: ops.stack([y, y], 3)[:, :, :, None], lambda y: 0.1
    ),
    "LDPCDecoder": lambda make: within_receiver(
        make(LDPC5GEncoder(80, 160)), lambda y: ops.reshape(ops.real(y), [-1, 160])
    ),
    "Synchroniser": lambda make: within_receiver(
        make(GRID), lambda y: ops.tile(ops.reshape(y, [-1, 1, 1, 160]), [1, 1, 1, 2])
    ),
}
ON_SAMPLES = [
    "CarrierOffset",
    "PhaseNoise",
    "DCOffset",
    "TimingOffset",
    "DCCanceller",
    "ImageCanceller",
]
ON_BLOCKS = ["TxIQI", "RxIQI", "PreDistorter", "DifferentialDetector"]
# A receiver gets a grid in either domain, so one blind and one told receiver stand for all.
IN_BOTH_DOMAINS = [*ON_BLOCKS, "CoherentDetector", "SionnaLayer"]


class Reached(Exception):
    pass


def scaled(base, gain):
    class Scaled(base):
        @functools.wraps(base.call)
        def call(self, *inputs, **named):
            output = super().call(*inputs, **named)
            return ops.cast(gain, output.dtype) * output

    return Scaled


def link_with(name, subclass, domain):
    kind, arguments = USES[name](subclass)
    return kind(resource_grid=GRID, domain=domain, hard_out=False, **arguments)


def llrs(link):
    config.seed = 1
    return to_numpy(link(3, snr_db=15.0)[1])


def test_every_public_layer_has_a_use():
    classes = [getattr(layers, name) for name in layers.__all__]
    public = {x.__name__ for x in classes if isinstance(x, type) and issubclass(x, keras.Layer)}
    assert public == USES.keys()


def zeros_for(spec, batch_size):
    return ops.zeros([batch_size, *spec.shape[1:]], spec.dtype)


def cases():
    for name in USES:
        marks = () if name in ON_BLOCKS else pytest.mark.slow
        if name not in ON_SAMPLES:
            yield pytest.param(name, "frequency", marks=marks)
        if name in ON_SAMPLES + IN_BOTH_DOMAINS:
            yield pytest.param(name, "time", marks=marks)


@pytest.mark.parametrize(("name", "domain"), list(cases()))
def test_the_call_of_a_subclass_is_reached(name, domain):
    base, is_armed = getattr(layers, name), []

    class Subclass(base):
        @functools.wraps(base.call)
        def call(self, *inputs, **named):
            if is_armed:
                raise Reached
            # A link tries its parts when it is made. Zeros spare it the trace of the real work.
            specs = self.compute_output_spec(*inputs, **named)
            return keras.tree.map_structure(lambda x: zeros_for(x, ops.shape(inputs[0])[0]), specs)

    link = link_with(name, Subclass, domain)
    is_armed.append(True)
    with pytest.raises(Reached):
        link(3, snr_db=15.0)


@examples(slow=2, long=8)
def test_what_a_subclass_gives_is_what_the_link_goes_on_with(count):
    @holds(count, st.sampled_from(ON_BLOCKS), st.sampled_from(["frequency", "time"]))
    def check(name, domain):
        # As the gain is a variable, one program serves both of its values.
        base, gain = getattr(layers, name), variable(1.0)
        plain = llrs(link_with(name, base, domain))
        link = link_with(name, scaled(base, gain), domain)
        np.testing.assert_allclose(llrs(link), plain, rtol=5e-3, atol=5e-3)
        gain.assign(0.5)
        assert not np.allclose(llrs(link), plain, rtol=0.05, atol=0.05)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_layers_that_leave_call_alone_keep_the_way_that_needs_no_grid(monkeypatch):
    class Mixer(layers.RxIQI):
        pass

    class Detector(layers.DifferentialDetector):
        pass

    links = [
        DifferentialLink(Detector(GRID), resource_grid=GRID, rx_iqi=Mixer("severe")),
        *(DifferentialLink(x, predistorter=layers.PreDistorter()) for x in ("wl", "rx-only")),
    ]
    monkeypatch.setattr(BlockLayout, "to_grid", None)
    for link in links:
        assert tf.function(link).get_concrete_function(2, 10.0)


@pytest.mark.slow
def test_sweeps_runs_and_training_data_call_the_subclass_too():
    class Reversed(keras.Sequential):
        def call(self, y):
            return 0.5 - super().call(y)

    dead = DifferentialLink(resource_grid=GRID, rx_iqi=scaled(layers.RxIQI, 0)(None))
    (y, _), _ = next(iter(dead.training_data(2, snr_db=20)))
    assert not np.any(y)
    links = {"plain": DifferentialLink(resource_grid=GRID), "dead": dead}
    plain, guessed = (x.ber.value for x in sweep(links, snr_db=25, frames=40).points)
    assert plain < 0.01 < 0.45 < guessed < 0.55

    register_receiver("negated", lambda *x: scaled(layers.DifferentialDetector, -1)(*x))
    register_receiver(
        "reversed", lambda *x: Reversed([layers.DifferentialDetector(*x, hard_out=True)])
    )
    link = {"snr_db": 25, "blocks": 2, "warmup_blocks": 0, "fft_size": 16, "cyclic_prefix": 8}
    curves = [{"receiver": name} for name in ("negated", "reversed")]
    result = run(Experiment(link=link, curve=curves, stop={"frames": 20}))
    assert all(point.ber.value > 0.95 for point in result.points)
