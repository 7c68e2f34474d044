"""What `sync="blind"` costs a link."""

import runpy

import pytest
from support import ROOT, SEVERE

from iqi_sionna.simulation import Experiment, run

STUDY = runpy.run_path(str(ROOT / "experiments" / "sync_losses.py"))
COUNTER = STUDY["Counter"]()
IN_CI, LONG = pytest.mark.statistical, pytest.mark.long


def losses(name, frames, receivers=None, offsets=None):
    case = STUDY["CASES"][name]
    chosen = {key: case.offsets[key] for key in offsets or case.offsets}
    case = case._replace(receivers=receivers or case.receivers, offsets=chosen)
    return [loss for row in STUDY["measure"](case, frames, 7, COUNTER).values() for loss in row]


@pytest.mark.parametrize(
    ("name", "receivers", "offsets"),
    [
        pytest.param("TX, 30 dB", ("differential", "rx-only"), ("none", "200 Hz"), marks=IN_CI),
        pytest.param("both, 20 dB", None, ("40 ppm",), marks=LONG),
        pytest.param("TX, 30 dB", ("coherent-ls",), None, marks=LONG),
        pytest.param("both, 30 dB", ("wl", "pb"), None, marks=LONG),
        pytest.param("RX, 20 dB", None, None, marks=LONG),
        pytest.param("TX, 200 km/h", ("coherent-ls",), None, marks=LONG),
        pytest.param("both, 200 km/h", ("wl", "coherent-wl"), None, marks=LONG),
    ],
)
def test_sync_does_no_harm(name, receivers, offsets):
    for loss in losses(name, 400, receivers, offsets):
        assert loss.ratio <= 1.15 and not loss.lost


@pytest.mark.parametrize(
    ("name", "frames"),
    [
        pytest.param("100 Hz, 64qam, 200 km/h", 60, marks=IN_CI),
        pytest.param("100 Hz, 8PSK, static", 400, marks=LONG),
        pytest.param("100 Hz, 64qam, 3 km/h", 60, marks=LONG),
        pytest.param("100 Hz, 16qam, 200 km/h", 60, marks=LONG),
        pytest.param("100 Hz, 16qam, 30 kHz grid, 145 blocks", 20, marks=LONG),
    ],
)
def test_the_trackers_come_close_to_the_true_common_phase(name, frames):
    for loss in losses(name, frames):
        assert 0.8 < loss.ratio <= 1.3


@LONG
def test_the_tracker_takes_hold_of_16psk_on_the_30_khz_grid():
    """A tracker that takes its wrong decisions for fading stays off, with a ratio near 10."""
    link = (
        STUDY["LINE"] | STUDY["WIDE"] | {"modulation": "16psk", "snr_db": 25, "warmup_blocks": 96}
    )
    ((loss,),) = STUDY["measure"](STUDY["Case"](link, ("pair",), {"": {}}), 20, 7, COUNTER).values()
    assert loss.ratio < 3.5


@LONG
def test_an_offset_does_not_set_a_selective_image_rotating():
    """With only a flat image removed, the ratio is over 5."""
    link = SEVERE | {"snr_db": 30, "tx_skew": 0.05, "rx_skew": 0.05}
    case = STUDY["Case"](link, ("wl",), {"40 ppm": STUDY["ROUGH"]})
    ((loss,),) = STUDY["measure"](case, 300, 7, COUNTER).values()
    assert loss.ratio < 1.5


@LONG
def test_nor_in_the_deep_fades_of_pair():
    link = SEVERE | {"snr_db": 30, "tx_skew": 0.05, "rx_skew": 0.05, "sampling": "deep-fades"}
    curves = [{"label": "perfect"}, {"sync": "blind", "cfo_hz": 1e5}]
    study = Experiment(link={**link, "receiver": "pair"}, curve=curves, stop={"frames": 1000})
    perfect, synced = run(study).points
    assert synced.ber.value < 2 * perfect.ber.value < 1e-6


@LONG
def test_a_faded_last_pilot_does_not_lose_the_frame():
    """By the power at a frame's ends alone, one frame in a hundred is missed."""
    missed = runpy.run_path(str(ROOT / "experiments" / "acquisition.py"))["missed"]
    assert missed("coherent-wl", [10], range(60), seed=3).tolist() == [0]
