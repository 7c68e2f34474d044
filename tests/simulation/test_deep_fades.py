import csv
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ncx2
from sionna.phy.channel.tr38901 import TDL
from support import SEVERE, STORED
from sweeping import bpsk

from iqi_sionna import DelayProfile, ModelWarning, theory
from iqi_sionna.backend.stream import batch_key
from iqi_sionna.backend.tensors import compiled
from iqi_sionna.channels import make_channel
from iqi_sionna.cli import main
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, load_experiment, run, sweep
from iqi_sionna.simulation.counting.counter import Counter
from iqi_sionna.simulation.counting.job import Job
from iqi_sionna.simulation.results.points import ErrorCounts, Point
from iqi_sionna.simulation.results.statistics import WeightedErrors

SAMPLES = STORED / "format-2"
FADES = {"sampling": "deep-fades"}
SHORT = {"blocks": 2, "warmup_blocks": 0, "fft_size": 16, "cyclic_prefix": 8}
RICIAN = DelayProfile([0, 0, 7e-7], [0, -3, -3], line_of_sight=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("profile", "speed", "antennas", "domain", "direct"),
    [
        (RICIAN, 900, 2, "frequency", 1 / (1 + 2 * 10**-0.3)),
        pytest.param(DelayProfile([0], [0]), 0, 1, "frequency", 0, marks=pytest.mark.slow),
        pytest.param("rayleigh", 100, 1, "time", 0, marks=pytest.mark.slow),
        pytest.param("rayleigh", 100, 1, "auto", 0, marks=pytest.mark.slow),
    ],
)
def test_weighted_fades_and_peaks_are_as_likely_as_theory_says(
    profile, speed, antennas, domain, direct
):
    """A receiver may fail anywhere, so the weights have to be right far from a fade too."""
    channel = make_channel(profile, speed, num_rx_ant=antennas, bandwidth=1.25e6)
    grid = make_resource_grid(13, 16, cyclic_prefix_length=8)
    link = CoherentLink(channel_model=channel, resource_grid=grid, warmup_blocks=9, domain=domain)
    stage = link.pipeline.draw
    paths, weights = stage.deep_fades(20_000, 1e-3, batch_key(1, 0))
    medium = stage.medium
    h = compiled(lambda a, tau: medium.response(medium.realise(stage.sampler, a, tau)))(*paths)
    power = np.sum(np.abs(link.layout.active(h)[..., -6:, :]) ** 2, axis=(1, 2, 3, 4))
    exact = ncx2(4 * antennas, 4 * antennas * direct / (1 - direct) + 1e-12, scale=(1 - direct) / 2)
    for is_met, chance in (
        (power < exact.ppf(1e-6 / 100 ** (antennas - 1)), 1e-6 / 100 ** (antennas - 1)),
        (power < exact.ppf(1e-3), 1e-3),
        (power > exact.isf(0.3), 0.3),
    ):
        by_frame = is_met.mean((1, 2)) * weights.numpy() / chance
        assert abs(by_frame.mean() - 1) < 3 * by_frame.std() / len(by_frame) ** 0.5 < 0.3
    assert 0 < np.min(weights) < np.max(weights) <= 10


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("link", "snrs"),
    [
        ({}, [20, 30, 40, 50, 56]),
        pytest.param(
            {"modulation": "8psk", "rx_antennas": 2}, [14, 24, 34], marks=pytest.mark.long
        ),
        pytest.param({"channel": "tdl-c"}, [20, 56], marks=pytest.mark.long),
        pytest.param({"domain": "time"}, [20, 56], marks=pytest.mark.long),
    ],
)
def test_coherent_and_differential_have_their_exact_ber_from_1e_3_to_1e_10(link, snrs):
    study = Experiment(
        link={**SHORT, **FADES, **link},
        sweep={"snr_db": snrs},
        curve=[{"receiver": "differential"}, {"receiver": "coherent"}],
        stop={"precision": 0.04, "max_frames": 100_000},
    )
    points = run(study).points
    for point in points:
        bits, antennas = 2 + ("modulation" in link), link.get("rx_antennas", 1)
        is_coherent = point.label == "coherent"
        exact = theory.exact_ber(point.x, bits, coherent=is_coherent, num_rx_ant=antennas)
        # With two antennas near 1e-10, all the frames allowed give only about 20 %.
        if point.stopped == "budget" and antennas == 2 and exact < 1e-9:
            assert 0.7 * exact < point.ber.low < exact < point.ber.high < 1.6 * exact
        else:
            assert point.ber.value == pytest.approx(exact, rel=0.08), (point.label, point.x)
    assert points[0].ber.value > 1e-3 > 1e-10 > points[-1].ber.value


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("link", "snr_db"),
    [
        ({"num_blocks": 2}, 45),
        pytest.param({"num_blocks": 100}, 40, marks=pytest.mark.long),
        pytest.param({"num_blocks": 2}, 10, marks=pytest.mark.long),
    ],
)
def test_intervals_cover_the_exact_ber_92_percent_of_the_time(link, snr_db):
    counter = Counter()
    counter.prepare(0, Job(lambda: DifferentialLink(**link), "snr_db", snr_db, True, "link"), 250)
    info = counter.info(0)
    exact, held = theory.exact_ber(snr_db, 2), {10: [], 50: [], 250: []}
    for seed in range(300):
        counts = counter.count(seed, 0, 250, [0])[0]
        for frames, each in held.items():
            tally = ErrorCounts().plus(counts[:, :frames])
            point = Point(label="", x=0, settings={}, info=info, tally=tally)
            each.append(point.ber)
    for each in held.values():
        value, low, high = np.transpose(each)
        assert np.mean((low <= exact) & (exact <= high)) >= 0.92
    # They do not cover by being wide: the longest runs' are near the true spread.
    assert np.median(high - low) < 1.3 * 2 * 1.96 * np.std(value)


@pytest.mark.long
@pytest.mark.parametrize(
    "link", [{"snr_db": 22}, {"snr_db": 22, "channel": "itu-va", "speed_kmh": 200}]
)
def test_adaptive_receivers_have_the_ber_of_long_plain_runs(link):
    study = Experiment(
        link={**SEVERE, **link, "blocks": 30},
        curve=[{"receiver": x, **how} for x in ("wl", "pair") for how in ({}, FADES)],
        stop={"precision": 0.08, "max_frames": 40_000},
    )
    points = run(study).points
    for plain, weighted in zip(points[::2], points[1::2], strict=True):
        assert weighted.ber.value == pytest.approx(plain.ber.value, rel=0.16)


SELECTIVE = {"tx_skew": 0.1, "rx_skew": 0.1}


@pytest.mark.long
@pytest.mark.parametrize(
    ("link", "bounds"),
    [
        ({"snr_db": 50}, {"wl": 2e-8, "pair": 1e-9}),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ({"snr_db": 40}, {"wl": 5e-7, "pair": 1e-8}),
                ({"snr_db": 50, "modulation": "8psk"}, {"wl": 3e-8, "pair": 1e-8}),
                ({"snr_db": 50, **SELECTIVE}, {"wl": 2e-8, "pair": 1e-9}),
                ({"snr_db": 50, "tx_iqi": "severe/-1.5,8"}, {"wl": 2e-8, "pair": 1e-9}),
                ({"snr_db": 50}, {"pb": 4e-9}),
            ]
        ),
    ],
)
def test_false_locks_leave_no_floor(link, bounds):
    """With plain sums in the RX image's estimate, the first case has 1e-6 and 1e-7."""
    curves = [{"receiver": name} for name in bounds]
    study = Experiment(link={**SEVERE, **FADES, **link}, curve=curves, stop={"frames": 800}, seed=9)
    for point in run(study).points:
        assert 0 < point.ber.high < bounds[point.label]


@given(
    st.lists(st.tuples(st.integers(0, 100), st.floats(1e-30, 10)), min_size=2, max_size=60),
    st.integers(1, 59),
)
def test_weighted_sums_are_the_same_in_pieces_and_after_saving(frames, cut):
    counts, weights = map(np.array, zip(*frames, strict=True))
    whole = WeightedErrors().plus(counts, weights)
    first = WeightedErrors().plus(counts[:cut], weights[:cut]).model_dump_json()
    assert WeightedErrors(**json.loads(first)).plus(counts[cut:], weights[cut:]) == whole
    value, low, high = whole.rate(len(counts), 100, 20, np.count_nonzero(counts))
    assert 0 <= low <= value <= high <= 1
    assert value == pytest.approx(min(np.mean(counts * weights) / 100, 1))


def test_one_light_frame_does_not_pass_for_a_low_ber():
    errors = WeightedErrors().plus(np.array([1] + [0] * 999), np.full(1000, 1e-12))
    assert errors.rate(1000, 1000, 20, frames_hit=1).high > 1e-5


@pytest.mark.slow
def test_a_run_is_extended_to_what_one_run_gives_and_tabled(tmp_path):
    experiment = load_experiment(SAMPLES / "experiment.toml")
    assert [point.frames for point in run(experiment, tmp_path).points] == [150] * 4
    longer = Experiment(**{**dict(experiment), "stop": {"frames": 400}})
    assert run(longer, tmp_path).points == run(longer).points
    with open(tmp_path / "ber.csv") as file:
        _, weighted, _, plain = csv.DictReader(file)
    # One such run is good to 25 %. The intervals' coverage has its own test.
    assert float(weighted["ber"]) == pytest.approx(theory.exact_ber(45, 2), rel=0.6)
    assert float(weighted["ber_low"]) < float(weighted["ber"]) < float(weighted["ber_high"]) < 1e-7
    assert int(weighted["bit_errors"]) / int(weighted["bits"]) > 1e-3
    assert (weighted["sampling"], plain["sampling"]) == ("deep-fades", "plain")
    # About 1 / 0.25^2.
    assert 6 < float(weighted["effective_frames"]) < 40
    assert float(weighted["equivalent_plain_frames"]) > 1e6
    assert float(plain["equivalent_plain_frames"]) == 400


@pytest.mark.long
def test_a_link_with_an_own_receiver_gives_the_same_sums_resumed_and_on_workers(tmp_path):
    def link():
        from iqi_sionna import layers, links

        grid = links.make_resource_grid(3, 16, cyclic_prefix_length=8)
        detector = layers.DifferentialDetector(grid)
        return links.DifferentialLink(lambda y, no: detector(y, no), resource_grid=grid)

    shared = {"ebno_db": 40, "batch_size": 100, **FADES}
    sweep(link, out=tmp_path, frames=130, **shared)
    (resumed,) = sweep(link, out=tmp_path, frames=4000, workers=2, **shared).points
    assert resumed.tally == sweep(link, frames=4000, **shared).points[0].tally
    assert resumed.ber.value == pytest.approx(theory.exact_ber(resumed.info.snr_db, 2), rel=0.2)
    with pytest.raises(ValueError, match="its sampling is deep-fades"):
        sweep(link, out=tmp_path, frames=4000, ebno_db=40, batch_size=100)


def test_what_it_cannot_serve_is_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"linear in Gaussian amplitudes.*cdl-a is not"):
        Experiment(link={"snr_db": 0, "channel": "cdl-a", **FADES})
    with pytest.raises(ValueError, match="tdl-a with antenna_correlation is not"):
        Experiment(link={"snr_db": 0, "channel": "tdl-a", "antenna_correlation": 0.5, **FADES})
    with pytest.raises(ValueError, match="percentiles of plain frames"):
        Experiment(link={"snr_db": 0, "receiver": "pb", **FADES}, metric="estimates")
    with pytest.raises(ValueError, match="Did you mean 'deep-fades'"):
        Experiment(link={"snr_db": 0, "sampling": "deep-fade"})
    for model, name in (
        (TDL("A", 1e-7, 2e9, num_tx_ant=2), "TDL"),
        (make_channel("tdl-a", antenna_correlation=0.5), "TDL with antenna_correlation"),
    ):
        with pytest.raises(ValueError, match=f"A {name} is not"):
            sweep(CoherentLink(channel_model=model, num_blocks=2), snr_db=0, **FADES)
    with pytest.raises(ValueError, match="a link of your own draws it itself"):
        sweep(bpsk, ebno_db=0, **FADES)


def test_asking_for_plain_is_the_default():
    plain, default = (Experiment(link={"snr_db": 0, **x}) for x in ({"sampling": "Plain"}, {}))
    assert plain.plan()[0].settings.values() == default.plan()[0].settings.values()


@pytest.mark.slow
def test_a_plain_run_that_lacks_fades_points_to_the_flag(tmp_path, capsys):
    flags = "ber --receiver differential --blocks 2 --warmup-blocks 0 --snr-db 5,40"
    with pytest.raises(SystemExit, match=r"^0$"):
        main([*flags.split(), "--max-frames", "40", "--out", str(tmp_path)])
    assert "1 of 2 points ended on their budget with few bad" in capsys.readouterr().out
    link = {"blocks": 2, "warmup_blocks": 0}
    study = Experiment(link=link, sweep={"snr_db": [5, 40]}, stop={"max_frames": 40})
    with pytest.warns(ModelWarning, match='sampling="deep-fades"'):
        run(study, tmp_path)
