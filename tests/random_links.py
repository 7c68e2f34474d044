"""Random small links as an experiment's settings, and the same written out as a Python link."""

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from iqi_sionna import Imbalance
from iqi_sionna.channels import make_channel
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid

OPTIONS = {
    "differential": {},
    "genie": {},
    "rx-only": {"forgetting": st.sampled_from([0.7, 0.9])},
    "wl": {"remove_rx_image": st.booleans()},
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
        "domain": st.sampled_from(["frequency", "time"]),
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
            rx_irr_db=st.sampled_from([12.0, 20.0]),
            rx_skew=st.just(0.1),
            coderate=st.just(0.5),
            **OPTIONS[receiver],
        )
    )
    if frame["domain"] == "time":
        values = st.just(2e3), st.just(50.0), st.just(-20.0), st.just(2)
        curve |= draw(some_of(**dict(zip(RADIO, values, strict=True))))
    return curve


LINKS = FRAMES.flatmap(lambda frame: curves(frame).map(frame.__or__))


def python_link(values, **more):
    """It shares no code with `Settings`."""
    blocks, size = 1 + values["warmup_blocks"] + values["blocks"], values["fft_size"]
    name, antennas = values["channel"], values.get("rx_antennas", 1)
    bandwidth = {"bandwidth": size * 78_125} if name == "rayleigh" else {}
    rx = Imbalance.from_irr(values["rx_irr_db"]) if "rx_irr_db" in values else Imbalance()
    receiver = values["receiver"]
    arguments = {
        "constellation": values.get("modulation", "qpsk"),
        "resource_grid": make_resource_grid(blocks, size, cyclic_prefix_length=8),
        "warmup_blocks": values["warmup_blocks"],
        "channel_model": make_channel(
            name, values.get("speed_kmh", 0), num_rx_ant=antennas, **bandwidth
        ),
        "tx_iqi": values.get("tx_iqi", "none").split("/"),
        "rx_iqi": rx.with_filters(skew=values.get("rx_skew", 0)),
        "receiver_options": {key: values[key] for key in OPTIONS[receiver] if key in values},
        **{key: values[key] for key in ("domain", "coderate", *RADIO) if key in values},
    }
    kind = CoherentLink if receiver.startswith("coherent") else DifferentialLink
    return kind(receiver, **arguments | more)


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
