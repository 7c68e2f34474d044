"""Random small links as an experiment's settings, and the same written out as a Python link."""

import keras
import pytest
from backends import variable
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from keras import ops
from support import RIPPLED

from iqi_sionna import Imbalance
from iqi_sionna.backend.tensors import uniform
from iqi_sionna.channels import TappedDelayLine, make_channel
from iqi_sionna.layers import DifferentialDetector, RxIQI
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid

OPTIONS = {
    "differential": {},
    "genie": {},
    "rx-only": {"forgetting": st.sampled_from([0.7, 0.9])},
    "wl": {"remove_rx_image": st.booleans()},
    "pb": {"startup_blocks": st.sampled_from([2, 660]), "estimator": st.just("gradient")},
    "coherent": {},
    "coherent-ls": {
        "pilot_spacing": st.integers(2, 3),
        "pilot_boost_db": st.sampled_from([0.0, 2.0]),
        "tracking_pilots": st.sampled_from([0, 2]),
    },
}
RADIO = ("cfo_hz", "linewidth_hz", "dc_offset_db", "timing_offset")


def some_of(required=None, **optional):
    return st.fixed_dictionaries(required or {}, optional=optional)


FRAMES = some_of(
    {
        "blocks": st.integers(4, 6),
        "warmup_blocks": st.integers(0, 2),
        "fft_size": st.sampled_from([12, 16]),
        "cyclic_prefix": st.just(8),
        "channel": st.sampled_from(["rayleigh", "awgn", "epa", "tdl-a"]),
        "domain": st.sampled_from(["auto", "frequency", "time"]),
    },
    modulation=st.sampled_from(["bpsk", "8psk"]),
    rx_antennas=st.just(2),
    speed_kmh=st.just(300.0),
)


@st.composite
def curves(draw, frame):
    """The settings that curves on this frame may differ in."""
    receiver = draw(st.sampled_from(sorted(OPTIONS)))
    curve = draw(
        some_of(
            {"receiver": st.just(receiver)},
            tx_iqi=st.sampled_from(["severe", "moderate/severe"]),
            coderate=st.just(0.5),
            **OPTIONS[receiver],
        )
    )
    given_rx = some_of(rx_irr_db=st.sampled_from([12.0, 20.0]), rx_skew=st.just(0.1))
    curve |= draw(given_rx | st.just({"rx_iqi": str(RIPPLED)}))
    if frame["domain"] != "frequency":
        values = (st.sampled_from([x, 0 * x]) for x in (2e3, 50.0, -20.0, 2))
        curve |= draw(some_of(**dict(zip(RADIO, values, strict=True))))
    return curve


def default_warmup(values):
    """Of the receivers for which a link and an experiment have the same."""
    startup = values.get("startup_blocks", 650)
    return {"wl": 100, "pb": startup >= 650 and startup + 50}.get(values["receiver"])


@st.composite
def _links(draw):
    values = (frame := draw(FRAMES)) | draw(curves(frame))
    if default_warmup(values) and draw(st.booleans()):
        del values["warmup_blocks"]
    return values


LINKS = _links()


def python_link(values, **more):
    """It shares no code with `Settings`."""
    warmup = values.get("warmup_blocks", default_warmup(values))
    blocks, size = 1 + warmup + values["blocks"], values["fft_size"]
    name, antennas = values["channel"], values.get("rx_antennas", 1)
    bandwidth = {"bandwidth": size * 78_125} if name == "rayleigh" else {}
    rx = Imbalance.from_irr(values["rx_irr_db"]) if "rx_irr_db" in values else Imbalance()
    rx = rx.with_filters(skew=values.get("rx_skew", 0))
    receiver = values["receiver"]
    arguments = {
        "constellation": values.get("modulation", "qpsk"),
        "resource_grid": make_resource_grid(blocks, size, cyclic_prefix_length=8),
        "warmup_blocks": values.get("warmup_blocks"),
        "channel_model": make_channel(
            name, values.get("speed_kmh", 0), num_rx_ant=antennas, **bandwidth
        ),
        "tx_iqi": values.get("tx_iqi", "none").split("/"),
        "rx_iqi": Imbalance.from_measurement(RIPPLED) if "rx_iqi" in values else rx,
        "receiver_options": {key: values[key] for key in OPTIONS[receiver] if key in values},
        **{key: values[key] for key in ("domain", "coderate", *RADIO) if key in values},
    }
    kind = CoherentLink if receiver.startswith("coherent") else DifferentialLink
    return kind(receiver, **arguments | more)


SMALL = make_resource_grid(3, 12, cyclic_prefix_length=8)


def _layer(x):
    class Attenuator(keras.layers.Layer):
        def call(self, signal):
            return signal * (1 - self.loss)

    layer = Attenuator()
    layer.loss = x
    return {"tx_impairments": [layer]}, lambda x: setattr(layer, "loss", x)


def _closure(x):
    share = [x]

    def blockage(y):
        passes = uniform([ops.shape(y)[0], 1, 1, 1], "float32") > share[0] / 10
        return y * ops.cast(passes, y.dtype)

    return {"rx_impairments": [blockage]}, lambda x: share.__setitem__(0, x)


def _variable(x):
    offset = variable(x)
    parts = [lambda y: y + ops.cast(offset, y.dtype)]
    return {"rx_impairments": parts, "domain": "frequency"}, offset.assign


def _receiver(x):
    detector, bias = DifferentialDetector(SMALL, hard_out=True), [x]
    return {"receiver": lambda y: detector(y) - 0.5 + bias[0]}, lambda x: bias.__setitem__(0, x)


def _channel(x):
    class Mine(TappedDelayLine):
        pass

    model = Mine("epa", 5000 * x)
    return {"channel_model": model}, lambda x: setattr(model, "speed_kmh", 5000 * x)


def _mixer(x):
    def skewed(x):
        return Imbalance.from_irr(20).with_filters(skew=x / 2)

    mixer = RxIQI(skewed(x))
    return {"rx_iqi": mixer}, lambda x: setattr(mixer, "imbalance", skewed(x))


# Each gives a link's arguments with a part of a user's at the value `x`, and a way to change that.
CUSTOM_PARTS = {
    x.__name__[1:]: x for x in (_layer, _closure, _variable, _receiver, _channel, _mixer)
}


def examples(slow, long):
    """For properties whose examples compile: a few in CI, and more in the long tier."""
    counts = pytest.param(slow, marks=pytest.mark.slow), pytest.param(long, marks=pytest.mark.long)
    return pytest.mark.parametrize("count", counts)


def holds(count, *strategies):
    """Runs the decorated check at once. Shrinking would compile for hours."""
    limits = settings(
        max_examples=count, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
    )
    return lambda check: limits(given(*strategies)(check))()
