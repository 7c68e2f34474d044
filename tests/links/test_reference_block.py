"""The reference block of low peak power."""

import keras
import numpy as np
import pytest
from keras import ops
from support import SEVERE

from iqi_sionna import ModelWarning
from iqi_sionna.layers import DifferentialAlamoutiEncoder, DifferentialDetector
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import sweep


def amplifier(x):
    drive = ops.real(x * ops.conj(x)) / (0.5 * 10**0.7)
    return x * ops.cast((1 + drive**2) ** -0.25, x.dtype)


def peak_db(grid, reference):
    encoder = DifferentialAlamoutiEncoder(grid, reference=reference)
    sent = encoder(np.ones((1, encoder.num_symbols), "complex64")).numpy()[0, 0, :, :2]
    assert np.sum(abs(sent) ** 2) == pytest.approx(2 * encoder.layout.num_active)
    power = abs(np.fft.ifft(np.fft.ifftshift(sent, -1))) ** 2
    return 10 * np.log10(power.max() / power.mean())


def test_its_peak_is_under_3_db_above_the_mean_where_the_identity_has_21():
    assert peak_db(make_resource_grid(2), "identity") == pytest.approx(21, abs=0.1)
    for numerology in (None, "wifi-20mhz", "lte-5mhz"):
        assert peak_db(make_resource_grid(2, numerology=numerology), "low-peak") < 3.5


def test_a_link_takes_it_only_with_tx_impairments_on_samples_and_saves_it(tmp_path):
    def reference(**arguments):
        return DifferentialLink(num_blocks=2, **arguments).encoder.reference

    assert reference(tx_impairments=[amplifier], domain="frequency") == "identity"
    assert reference(tx_impairments=[amplifier]) == "low-peak"
    assert reference(rx_impairments=[amplifier], cfo_hz=10, sync="blind") == "identity"
    assert reference(tx_impairments=[amplifier], domain="time") == "low-peak"
    DifferentialLink(num_blocks=2, reference="low-peak").save(tmp_path / "link.keras")
    assert keras.saving.load_model(tmp_path / "link.keras").encoder.reference == "low-peak"
    with pytest.warns(ModelWarning, match="reference has no effect"):
        CoherentLink(num_blocks=2, reference="low-peak")
    with pytest.warns(ModelWarning, match="If the receiver relies on that"):
        detector = DifferentialDetector(make_resource_grid(3))
        reference(receiver=detector, tx_impairments=[amplifier], domain="time")


@pytest.mark.statistical
def test_an_amplifier_then_costs_a_short_frame_no_more_than_it_costs_the_data():
    shared = {"tx_impairments": [amplifier], "domain": "time", "num_blocks": 16}
    links = {name: DifferentialLink(reference=name, **shared) for name in ("auto", "identity")}
    uncounted = {**shared, "num_blocks": 15, "warmup_blocks": 1, "reference": "identity"}
    links["data alone"] = DifferentialLink(**uncounted)
    low_peak, identity, data = sweep(links, snr_db=20, frames=2000).points
    assert low_peak.ber.value == pytest.approx(data.ber.value, rel=0.05)
    assert identity.ber.value > 2.3 * low_peak.ber.value


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
@pytest.mark.parametrize(
    ("receiver", "warmup", "ratio"), [("wl", 0, 1), ("pair", 0, 1.13), ("pair", 50, 1)]
)
def test_blind_receivers_and_sync_take_either(receiver, warmup, ratio):
    shared = {"cfo_hz": 2e4, "sync": "blind", "num_blocks": 40, "warmup_blocks": warmup, **SEVERE}
    links = {x: DifferentialLink(receiver, reference=x, **shared) for x in ("identity", "low-peak")}
    identity, low_peak = sweep(links, snr_db=18, frames=600).points
    assert low_peak.ber.value == pytest.approx(ratio * identity.ber.value, rel=0.1)
