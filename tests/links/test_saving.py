"""Whatever a link accepts, it can save, load and sweep."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import keras
import numpy as np
import pytest
from backends import tensor
from hypothesis import strategies as st
from random_links import LINKS, examples, holds, python_link, some_of
from sionna.phy.mapping import Constellation
from sionna.phy.ofdm import ResourceGrid
from support import measure_ber

from iqi_sionna import DelayProfile, Imbalance, register_receiver
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import DCCanceller, DifferentialDetector, PreDistorter, RxIQI, TxIQI
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import sweep

pytestmark = pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
SEVERE = Imbalance.preset("severe")
GRID = make_resource_grid(5, 16, cyclic_prefix_length=8)
# What only Python can give, as functions that make it.
EXTRAS = some_of(
    predistorter=st.just(lambda: PreDistorter([0.1j, 0.05])),
    tx_iqi=st.just(lambda: TxIQI("moderate", trainable=True)),
    rx_impairments=st.sampled_from([lambda: RxIQI("moderate"), lambda: [lambda y: 0.9 * y]]),
    hard_out=st.just(lambda: False),
    normalization=st.just(lambda: "Frame"),
)


def reloaded(link):
    with tempfile.TemporaryDirectory() as folder:
        link.save(Path(folder, "link.keras"))
        return keras.saving.load_model(Path(folder, "link.keras"))


@examples(slow=1, long=12)
def test_a_loaded_link_extends_the_sweep_of_the_one_that_was_saved(count):
    @holds(count, LINKS, EXTRAS)
    def check(values, extras):
        link = python_link(values, **{name: make() for name, make in extras.items()})
        arguments = {"snr_db": 8, "batch_size": 8}
        with tempfile.TemporaryDirectory() as folder:
            sweep(link, frames=8, out=folder, **arguments)
            (extended,) = sweep(reloaded(link), frames=24, out=folder, **arguments).points
        assert extended.tally == sweep(link, frames=24, **arguments).points[0].tally


def with_own_options():
    def build(grid, bits, turn=None, shape=None, settings=None):
        return DifferentialDetector(grid, bits)

    register_receiver("mine", build)
    options = {"turn": [1j, 2.0], "shape": np.tanh, "settings": SimpleNamespace(step=1)}
    return DifferentialLink("mine", resource_grid=GRID, receiver_options=options)


def calibrated(receiver="pb", **options):
    return DifferentialLink(receiver, num_blocks=2, warmup_blocks=20, receiver_options=options)


ODD = {
    "complex options": lambda: calibrated(gamma_r=SEVERE.gamma_r, gamma_t=np.complex64(0.1j)),
    "an array": lambda: calibrated("rx-only", gamma_r=np.array([0.1j]), forgetting=np.float32(0.5)),
    "a tensor": lambda: calibrated("rx-only", gamma_r=tensor([0.1j])),
    "a tuple": lambda: calibrated("rx-only", gamma_r=(0.1j,)),
    "a custom receiver's options": with_own_options,
    "NumPy numbers": lambda: CoherentLink(
        num_bits_per_symbol=np.int64(3),
        num_blocks=np.int32(3),
        warmup_blocks=np.int64(1),
        cfo_hz=np.float32(100),
        timing_offset=np.int64(1),
        coderate=np.float32(0.5),
        codeword_length=np.int64(500),
        hard_out=np.True_,
        channel_model=make_channel("tdl-a", np.float32(30), num_rx_ant=np.int64(2)),
    ),
    "a profile of arrays": lambda: DifferentialLink(
        channel_model=make_channel(DelayProfile(np.array([0, 1e-7]), np.zeros(2)), np.float32(3))
    ),
    "Sionna's own objects": lambda: CoherentLink(
        constellation=Constellation("qam", 4),
        resource_grid=ResourceGrid(
            np.int64(6), np.int64(16), np.float32(3e4), cyclic_prefix_length=np.int64(4)
        ),
    ),
    "names in any case": lambda: DifferentialLink(
        "WL",
        domain="Time",
        sync="Blind",
        channel_model=make_channel("TDL-A"),
        tx_impairments=DCCanceller(),
    ),
}


@pytest.mark.parametrize("name", ODD)
def test_unusual_arguments_come_back_as_they_were_and_can_be_swept(name, monkeypatch):
    link = ODD[name]()
    loaded = reloaded(link)
    assert loaded.pipeline.spec.payload == link.pipeline.spec.payload
    assert loaded.pipeline.spec.draw == link.pipeline.spec.draw
    for key, value in link.pipeline.spec.receiver.options.value.items():
        back = loaded.pipeline.spec.receiver.options.value[key]
        assert back is value or np.array_equal(back, value)
    if link.pipeline.spec.receiver.kind.layers:
        # The plan holds a link's identity, and takes no compiling.
        monkeypatch.setattr("iqi_sionna.simulation.link_sweep.count_points", lambda _, x, *__: x)
        (saved,), (known,) = (sweep(each, snr_db=5) for each in (link, loaded))
        assert saved.point.settings == known.point.settings


@pytest.mark.long
def test_a_calibrated_pb_has_settled_after_the_warm_up_that_it_is_content_with():
    def ber(warmup_blocks):
        link = DifferentialLink(
            "pb",
            tx_iqi=SEVERE,
            rx_iqi=SEVERE,
            num_blocks=10,
            warmup_blocks=warmup_blocks,
            receiver_options={"gamma_r": SEVERE.gamma_r, "gamma_t": SEVERE.gamma_t},
        )
        return measure_ber(link, 20, 3000), link.warnings

    (early, doubts), (settled, none), (late, _) = map(ber, (0, 20, 100))
    assert "still settling" in doubts[0] and not none
    assert settled == pytest.approx(late, rel=0.1)
    assert early > 1.5 * late
