"""SNR keeps its meaning on every channel, or the link says by how much it does not."""

import re
import warnings

import numpy as np
import pytest
from backends import tensor
from keras import ops
from sionna.phy import config
from sionna.phy.channel import ChannelModel, CIRDataset, cir_to_ofdm_channel
from sionna.phy.utils import sim_ber
from support import complex_normal

from iqi_sionna import ModelWarning
from iqi_sionna.channels import frequency_response, make_channel, survey
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.links import CoherentLink, make_resource_grid
from iqi_sionna.profiles.delay_profile import CHANNEL_NAMES
from iqi_sionna.simulation import sweep

pytestmark = pytest.mark.filterwarnings("error::iqi_sionna.ModelWarning")


def tier_of(name):
    if name[:2] not in ("cd", "um"):
        return ()
    return pytest.mark.slow if name in ("cdl-d", "umi") else pytest.mark.long


def options_of(name):
    yield {}
    others = {"num_rx_ant": 3, "precision": "double"}
    if name != "awgn":
        others |= {"speed_kmh": 300, "carrier_frequency": 28e9}
    if name == "rayleigh":
        others["bandwidth"] = 20e6
    if name[1:-1] == "dl-":
        others["delay_spread"] = 30e-9
    yield others
    if name in ("rayleigh", "itu-va", "tdl-c300"):
        yield {"k_factor_db": 6, **others}
    if name[:-1] == "tdl-":
        yield {"antenna_correlation": 0.7}
        yield {"antenna_correlation": 0.95, **others}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=tier_of(name)) for name in CHANNEL_NAMES],
)
def test_every_named_channel_has_unit_gain_with_every_option(name):
    config.seed = 1
    for options in options_of(name):
        # Correlated antennas average less.
        frames = 4000 // (1 if "antenna_correlation" in options else options.get("num_rx_ant", 1))
        a, tau = make_channel(name, **options)(frames, 1, 1e4)
        power = np.abs(frequency_response(np.linspace(-2.4e6, 2.4e6, 9), a, tau)) ** 2
        assert abs(10 * np.log10(power.mean())) < 0.2, options
        by_antennas = power.mean(axis=(0, 1, 3, 5, 6))
        assert np.abs(10 * np.log10(by_antennas)).max() < 0.4, options


def test_correlation_leaves_the_line_of_sight_alone():
    config.seed = 1
    model = make_channel("tdl-d", num_rx_ant=2, antenna_correlation=0.7)
    first = model(20_000, 1, 1e4)[0].numpy()[..., :2, 0].sum(-1).reshape(-1, 4)
    direct, scattered = model.profile.powers[:2]
    neighbours = np.array([[1, 0.7], [0.7, 1]])
    expected = direct + scattered * np.kron(neighbours, neighbours)
    np.testing.assert_allclose(first.T @ first.conj() / len(first), expected, atol=0.006)


def dataset(amplitudes, delays=0.0):
    """One Rayleigh path a frame, with these mean amplitudes and delays in turn."""
    paths = complex_normal(np.random.default_rng(1), len(amplitudes), 1, 1, 1, 2, 1, 1)
    delays = np.broadcast_to(delays, len(amplitudes))

    def frames():
        for a, amplitude, delay in zip(paths, amplitudes, delays, strict=True):
            yield a * amplitude, np.full((1, 1, 1), delay)

    return CIRDataset(frames, 8, 1, 1, 1, 2, 1, 1)


def sampler_of(model, normalization="auto"):
    return ChannelSampler(model, 6, 62_500.0, 1, normalization, "single")


def figure(caught, pattern):
    return float(re.search(pattern, str(caught[-1].message))[1])


@pytest.mark.slow
def test_a_dataset_is_judged_by_all_of_its_frames():
    route = dataset([1.0] * 4500 + [0.3] * 4500)
    sampler = sampler_of(route, "average")
    with pytest.warns(ModelWarning, match="mean gain over its first") as caught:
        sampler.draw_monitored(1500)
    assert figure(caught, r"is (\S+) dB") == pytest.approx(-10 * np.log10(0.545), abs=0.25)
    assert np.mean(np.abs(sampler.draw(9000)[0]) ** 2) == pytest.approx(1, abs=0.02)


def test_a_stationary_dataset_gets_no_warning():
    sampler = sampler_of(dataset([1e-4] * 3000))
    gains = [np.mean(np.abs(sampler.draw_monitored(32)[0]) ** 2) for _ in range(100)]
    assert np.mean(gains) == pytest.approx(1, abs=0.02)


def sounded(frames=600, loss_db=0.0):
    """One Rayleigh path, as a sounder of 40 MHz spreads it over taps that are all in phase."""
    rng = np.random.default_rng(2)
    paths = complex_normal(rng, frames, 1, 1, 1, 2, 1, 1) * np.array([1, 2, 2, 1])[:, None]
    paths *= 10 ** (-rng.uniform(0, loss_db, (frames, *[1] * 6)) / 20)
    delays = np.arange(4).reshape(1, 1, 4) / 40e6
    return CIRDataset(lambda: ((a, delays) for a in paths), 8, 1, 1, 1, 2, 4, 1)


def gain_db_on_the_subcarriers(link, frames=600):
    a, tau = link.pipeline.draw.outside_xla(frames)
    frequencies = np.r_[-link.layout.half : 0, 1 : link.layout.half + 1] * 78125.0
    return 10 * np.log10(
        np.mean(np.abs(cir_to_ofdm_channel(tensor(frequencies, "float32"), a, tau)) ** 2)
    )


@pytest.mark.parametrize(
    ("options", "loss_db", "expected_db"),
    [
        ({}, 0, 0),
        ({"domain": "time"}, 0, 0),
        ({"normalization": "frame"}, 40, 0),
        ({"resource_grid": make_resource_grid(2, fft_size=2048), "num_blocks": None}, 0, 0),
        ({"normalization": "none"}, 0, 15.4),
    ],
)
def test_taps_that_add_in_phase_have_unit_gain_on_the_subcarriers(options, loss_db, expected_db):
    """By the sum of the taps' powers alone, the SNR would be 5.4 dB higher than stated."""
    link = CoherentLink(channel_model=sounded(loss_db=loss_db), **{"num_blocks": 2, **options})
    assert gain_db_on_the_subcarriers(link) == pytest.approx(expected_db, abs=0.2)


def test_paths_of_independent_phases_are_scaled_by_their_powers_alone():
    paths = complex_normal(np.random.default_rng(3), 300, 1, 1, 1, 2, 3, 1)
    delays = np.array([[[0, 10e-9, 30e-9]]])
    model = CIRDataset(lambda: ((a, delays) for a in paths), 8, 1, 1, 1, 2, 3, 1)
    a, _ = CoherentLink(channel_model=model, num_blocks=2).pipeline.draw.outside_xla(300)
    assert 3 * np.mean(np.abs(a) ** 2) == pytest.approx(1, rel=1e-5)


def test_paths_that_cancel_are_refused():
    a = np.broadcast_to([[1], [-1]], (1, 1, 1, 2, 2, 1))
    model = CIRDataset(lambda: [(a, np.zeros((1, 1, 2)))], 8, 1, 1, 1, 2, 2, 1)
    with pytest.raises(ValueError, match="paths cancel"):
        CoherentLink(channel_model=model, num_blocks=2)


class Receding(ChannelModel):
    """It loses 10 dB once it has been surveyed, as an endless dataset could."""

    amplitude = 1.0

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        a = ops.ones([batch_size, 1, 1, 1, 2, 1, num_time_steps], "complex64")
        return a * self.amplitude, ops.zeros([batch_size, 1, 1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("is_followed", [True, False])
def test_a_gain_that_changes_after_the_survey_is_in_the_results_warnings(is_followed, monkeypatch):
    link = CoherentLink(channel_model=Receding(), num_blocks=2)
    monkeypatch.setattr(link.channel_model if is_followed else Receding, "amplitude", 0.1**0.5)
    with pytest.warns(ModelWarning):
        result = sweep(link, snr_db=10, frames=100, batch_size=2)
    assert ["is -10.0 dB" in text for text in result.warnings] == [True]
    assert (result.points[0].ber.value < 0.01) == is_followed


def test_frames_without_a_path_are_reported_with_their_floor():
    with pytest.warns(ModelWarning, match=r"10 % .* no path, so the BER cannot fall below 0\.05"):
        sampler_of(dataset(([1.0] * 9 + [0.0]) * 100), "frame")


def test_what_an_endless_dataset_brings_after_the_survey_is_reported(monkeypatch):
    monkeypatch.setattr(survey, "FULL_SURVEY", 256)
    monkeypatch.setattr(survey, "_DATASET_SECONDS", 0)
    model = dataset([1.0] * 800 + [0.0] * 200, [0.0] * 600 + [4e-6] * 400)
    link = CoherentLink(channel_model=model, num_blocks=2, domain="time", normalization="frame")
    with pytest.warns(ModelWarning) as caught:
        link.pipeline.draw.outside_xla(1000)
    assert "cuts off" in str(caught[-1].message)
    assert figure(caught, r"cuts off (\S+)%") == pytest.approx(20, abs=1)
    assert figure(caught[:1], r"^(\S+) % of the channel's frames have no") == pytest.approx(
        20, abs=1
    )


@pytest.mark.long
@pytest.mark.parametrize("name", ["umi", pytest.param("uma", marks=pytest.mark.long)])
def test_the_time_domain_keeps_the_late_paths_of_urban_channels(name):
    link = CoherentLink(channel_model=name, num_blocks=2, domain="time")
    config.seed = 9
    power, delays = survey.path_powers(*link.channel_model(3000, 1, 1e4))
    last = link.pipeline.draw.medium._lags[1] / link.layout.bandwidth
    assert np.sum(power * (delays > last)) / power.sum() < 3e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dataset", pytest.param("umi", marks=pytest.mark.slow)])
def test_models_that_need_python_run_in_a_graph_and_say_what_to_use_under_xla(name):
    model = dataset([1.0] * 600) if name == "dataset" else make_channel(name, 30)
    warnings.filterwarnings("ignore", "the delay spread")
    link, runs = CoherentLink(channel_model=model, num_blocks=2), {"verbose": False}
    config.seed = 1
    eager, graph = (
        sim_ber(link, [4.0], 300, 2, graph_mode=mode, **runs)[0] for mode in (None, "graph")
    )
    np.testing.assert_allclose(graph, eager, rtol=0.25)
    with pytest.raises(ValueError, match="graph_mode=None or 'graph'"):
        sim_ber(link, [4.0], 300, 2, graph_mode="xla", **runs)


def test_a_frame_too_long_for_sionnas_single_precision_warns():
    with pytest.warns(ModelWarning, match="Doppler periods"):
        CoherentLink(
            channel_model=make_channel("cdl-a", 500), resource_grid=make_resource_grid(200_000)
        )
