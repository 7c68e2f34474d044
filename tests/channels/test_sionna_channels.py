"""Sionna's channel models, end to end. Where fading is Rayleigh, SNR keeps its exact meaning."""

import numpy as np
import pytest
from backends import tensor
from keras import ops
from scipy.special import erfc
from sionna.phy import config
from sionna.phy.channel import CIRDataset, gen_single_sector_topology
from sionna.phy.channel.tr38901 import AntennaArray, UMa
from support import complex_normal, measure_ber

from iqi_sionna import theory
from iqi_sionna.backend.tensors import compiled
from iqi_sionna.channels import make_channel
from iqi_sionna.links import CoherentLink, DifferentialLink

pytestmark = pytest.mark.filterwarnings("ignore:the delay spread")
SLOW = ["tdl-b", "tdl-c", "tdl-d", "tdl-e", "cdl-b", "cdl-c", "cdl-d", "cdl-e", "uma"]


def check_snr(link, frames, batch_size):
    """The channel has unit gain, and the BER is the one that its gains predict."""

    def stages(paths):
        pipeline = link.pipeline
        draw, no = pipeline.draw(batch_size, paths), tensor(0.2)
        (h,) = pipeline.detect.csi(draw.channel)
        bits_hat = pipeline.detect(pipeline.received(draw, no, [], None), no, draw.channel)
        wrong = ops.abs(bits_hat - pipeline.score.bits.message(draw.bits))
        return ops.mean(wrong), ops.sum(ops.abs(link.layout.active(h)) ** 2, axis=(2, 4))

    config.seed, run = 1, compiled(stages)
    batches = [run(link.pipeline.draw.outside_xla(batch_size)) for _ in range(frames // batch_size)]
    gains = np.concatenate([gains for _, gains in batches])
    assert gains.mean() / 2 == pytest.approx(1, abs=0.1)
    predicted = np.mean(erfc(np.sqrt(gains / (4 * 0.2))) / 2)
    assert np.mean([ber for ber, _ in batches]) == pytest.approx(predicted, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["cdl-a", "umi", *(pytest.param(n, marks=pytest.mark.long) for n in SLOW)]
)
def test_snr_keeps_its_meaning(name):
    check_snr(CoherentLink(channel_model=make_channel(name, 30), num_blocks=2), 800, 200)


@pytest.mark.long
def test_path_loss_is_taken_out_of_a_users_own_urban_model():
    config.seed = 2
    user, base = (AntennaArray(1, n, "single", "V", "38.901", 2.5e9) for n in (1, 2))
    model = UMa(2.5e9, "low", user, base, "downlink")
    model.set_topology(*gen_single_sector_topology(200, 1, "uma"))
    with pytest.raises(ValueError, match="normalization='average' to keep"):
        CoherentLink(channel_model=model, num_blocks=2)
    link = CoherentLink(channel_model=model, num_blocks=2, normalization="frame")
    check_snr(link, 400, 200)


@pytest.mark.long
def test_antenna_correlation_costs_the_diversity_that_theory_says():
    model = make_channel("tdl-a", antenna_correlation=0.9)
    ber = measure_ber(CoherentLink(channel_model=model, num_blocks=2), 15, 12_000, 1000)
    # Two independent branches, with the eigenvalues of the correlation matrix as mean powers.
    snrs = np.array([1.9, 0.1]) * 10**1.5 / 4
    alone = (1 - np.sqrt(snrs / (1 + snrs))) / 2
    assert ber == pytest.approx(np.diff(snrs * alone)[0] / np.diff(snrs)[0], rel=0.08)


def dataset(steps, loss_db):
    def paths():
        rng = np.random.default_rng(0)
        while True:
            a = complex_normal(rng, 1, 1, 1, 2, 8, 1) * 10 ** (-loss_db(rng) / 20)
            yield np.repeat(a, steps, axis=-1), np.arange(8).reshape(1, 1, 8) / 5e6

    return CIRDataset(paths, 100, 1, 1, 1, 2, 8, steps)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 12])
def test_a_ray_traced_dataset_keeps_its_fading_but_not_its_path_loss(steps):
    link = DifferentialLink(channel_model=dataset(steps, lambda rng: 95), num_blocks=4)
    assert measure_ber(link, 12, 2000, 250) == pytest.approx(theory.exact_ber(12, 2), rel=0.06)


@pytest.mark.slow
def test_a_dataset_of_many_distances_is_normalised_frame_by_frame():
    model = dataset(1, lambda rng: rng.uniform(70, 120))
    check_snr(CoherentLink(channel_model=model, num_blocks=2, normalization="frame"), 400, 100)
    with pytest.raises(ValueError, match="the dataset has 3 time steps"):
        DifferentialLink(channel_model=dataset(3, lambda rng: 0), normalization="none")
