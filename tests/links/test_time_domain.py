import numpy as np
import pytest
from backends import tensor
from keras import ops
from sionna.phy import config
from sionna.phy.mapping import Mapper
from support import SEVERE, measure_ber

from iqi_sionna import DelayProfile, theory
from iqi_sionna.backend.tensors import compiled
from iqi_sionna.channels import make_channel
from iqi_sionna.links import CoherentLink, DifferentialLink

FLAT = DelayProfile([0], [0])


def noiseless(link, frames=3):
    """The received grid, and the one that the link's frequency response alone would give."""

    def stages(no):
        draw = link.pipeline.draw(frames, None)
        y = link.pipeline.received(draw, no, [], None)
        transmit = link.pipeline.transmit
        x = link.encoder(Mapper("qam", 2, precision=link.precision)(transmit.bits.sent(draw.bits)))
        h = transmit.medium.response(draw.channel)[:, :, :, 0]
        return link.layout.to_grid(y), ops.sum(h * x[:, :, None], axis=3)

    config.seed = 1
    return (x.numpy() for x in compiled(stages)(tensor(0.0)))


def interference(**settings):
    y, ideal = noiseless(CoherentLink(domain="time", num_blocks=10, **settings), 400)
    return np.sum(np.abs(y - ideal) ** 2) / np.sum(np.abs(ideal) ** 2)


@pytest.mark.slow
def test_time_and_frequency_agree_when_the_taps_fit_the_prefix():
    settings = {"num_blocks": 4, "channel_model": make_channel(num_rx_ant=2), **SEVERE}
    (time, _), (frequency, _) = (
        noiseless(DifferentialLink(domain=domain, **settings)) for domain in ("time", "frequency")
    )
    np.testing.assert_allclose(time, frequency, atol=2e-5)


@pytest.mark.slow
def test_the_snr_means_the_same_with_delays_between_samples():
    link = DifferentialLink(domain="time", channel_model="itu-va", num_blocks=3)
    assert measure_ber(link, 12, 4000, 200) == pytest.approx(theory.exact_ber(12, 2), rel=0.06)


def test_doppler_brings_the_ici_of_jakes_fading():
    doppler = 500 / 3.6 * 2.5e9 / 299_792_458 / 78_125
    measured = interference(channel_model=make_channel(FLAT, 500))
    assert measured == pytest.approx((np.pi * doppler) ** 2 / 6, rel=0.12)


def test_a_carrier_offset_brings_its_ici():
    measured = interference(channel_model=make_channel(FLAT), cfo_hz=0.05 * 78_125)
    assert measured == pytest.approx(1 / np.sinc(0.05) ** 2 - 1, rel=0.06)


@pytest.mark.slow
def test_a_path_beyond_the_prefix_interferes():
    # Four of the window's 64 samples come from the symbol before, and four of its own are missing.
    measured = interference(channel_model=make_channel(DelayProfile([20 / 5e6], [0])))
    # That error falls on the two empty subcarriers too, and the first of 22 symbols has only half.
    assert measured == pytest.approx(2 * 4 / 64 * 62 / 64 * 21.5 / 22, rel=0.03)
