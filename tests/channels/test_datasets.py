"""Links on a `CIRDataset`: which snapshots they see, and paths that come early."""

import numpy as np
import pytest
from random_links import SMALL
from scipy.special import erfc
from sionna.phy.channel import CIRDataset
from sweeping import tallies

from iqi_sionna import theory
from iqi_sionna.channels import dataset as reading
from iqi_sionna.channels.batch import as_batch
from iqi_sionna.channels.dataset import DatasetReader
from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import sweep
from iqi_sionna.simulation.results.statistics import Errors

pytestmark = pytest.mark.filterwarnings("error::iqi_sionna.ModelWarning")


def dataset(gains, delays=(0.0,), kind=CIRDataset):
    def snapshots():
        for each in gains() if callable(gains) else gains:
            yield np.reshape(each, (1, 1, 1, 2, -1, 1)), np.reshape(delays, (1, 1, -1))

    return kind(snapshots, 7, 1, 1, 1, 2, len(delays), 1)


def fading(count, paths=1):
    return np.random.default_rng(0).normal(size=(count, 2, paths, 2)) @ [1, 1j] / (2 * paths) ** 0.5


def drawn(reader, size):
    return reader(size)[0].numpy()[:, 0, 0, 0, 0, 0, 0].real.tolist()


def numbered(reader, seed, number, size):
    with as_batch(seed, number):
        return drawn(reader, size)


def test_each_reader_sees_every_snapshot_before_any_repeats():
    shared = dataset([[n, n] for n in range(60)])
    first, second = DatasetReader(shared), DatasetReader(shared)
    seen = [[], []]
    for number in range(4):
        seen[0] += drawn(first, 15 + number % 2)
        seen[1] += numbered(second, 1, 3 - number, 15)
    assert seen[0] == [*range(60), 0, 1] and sorted(seen[1]) == list(range(60))
    assert numbered(first, 1, 0, 15) == seen[1][45:] != numbered(first, 2, 0, 15)
    assert first.count == second.count == 60


def test_a_dataset_that_is_large_or_new_on_each_pass_is_followed(monkeypatch):
    rng = np.random.default_rng(0)
    fresh = DatasetReader(dataset(lambda: rng.normal(size=(5, 2))))
    assert len({x for n in range(3) for x in numbered(fresh, 1, n, 5)}) == 15 and not fresh.count
    monkeypatch.setattr(reading, "MAX_HELD_BYTES", 50)
    large = DatasetReader(dataset([[n, n] for n in range(6)]))
    assert numbered(large, 1, 0, 8) == [0, 1, 2, 3, 4, 5, 0, 1] and large.count == 6


def test_a_subclass_still_has_its_call():
    class Doubled(CIRDataset):
        def __call__(self, *arguments):
            a, tau = super().__call__(*arguments)
            return 2 * a, tau

    assert drawn(DatasetReader(dataset([[1, 1], [2, 2]], kind=Doubled)), 2) == [2, 4]


@pytest.mark.slow
def test_a_run_resumes_and_knows_other_snapshots(tmp_path):
    gains = fading(100)
    link = DifferentialLink(channel_model=dataset(gains), resource_grid=SMALL)
    options = {"snr_db": 9, "batch_size": 32}
    sweep(link, frames=40, out=tmp_path, **options)
    resumed = sweep(link, frames=100, out=tmp_path, **options)
    assert tallies(resumed) == tallies(sweep(link, frames=100, **options))
    gains[50] *= 1.001
    with pytest.raises(ValueError, match="has changed since"):
        sweep(link, frames=100, out=tmp_path, **options)


def shadowed(spread_db):
    shadowing = 10 ** (np.random.default_rng(1).normal(size=(2000, 1, 1)) * spread_db / 20)
    return fading(2000) * shadowing


def test_auto_keeps_a_little_shadowing_and_asks_about_more():
    link = DifferentialLink(channel_model=dataset(shadowed(3)), resource_grid=SMALL)
    a, _ = link.pipeline.draw.outside_xla(2000)
    expected = shadowed(3) / np.mean(np.abs(shadowed(3)) ** 2) ** 0.5
    np.testing.assert_allclose(np.ravel(a), np.ravel(expected), rtol=1e-4)
    with pytest.raises(ValueError, match=r"normalization='average' .* or 'frame'"):
        DifferentialLink(channel_model=dataset(shadowed(6)), resource_grid=SMALL)


@pytest.mark.slow
def test_repeats_neither_narrow_an_interval_nor_pass_for_precision():
    link = DifferentialLink(channel_model=dataset(fading(40)), resource_grid=SMALL)
    (point,) = sweep(link, snr_db=10, batch_size=200).points
    assert point.stopped == "snapshots" and point.frames > point.independent_frames == 40
    assert point.ber.low < theory.exact_ber(10, 2) < point.ber.high
    assert point.width("ber") > 0.3 > 0.1 >= point.on_its_snapshots().width("ber")


def test_intervals_over_repeated_snapshots_cover_the_channels_ber():
    """Coherent BPSK on two Rayleigh branches, with 50 snapshots that come 40 times each."""
    rng, exact, covered = np.random.default_rng(0), theory.exact_ber(8, 1, coherent=True), []
    for _ in range(300):
        bers = erfc(np.sqrt(rng.gamma(2, 0.5, 50) * 10**0.8)) / 2
        errors = Errors().plus(rng.binomial(1000, np.tile(bers, 40)))
        intervals = errors.rate(2000, 1000, 30, 50), errors.rate(2000, 1000, 30)
        covered.append([x.low < exact < x.high for x in intervals])
    by_snapshots, by_frames = np.mean(covered, axis=0)
    assert by_snapshots > 0.93 and by_frames < 0.5


@pytest.mark.slow
def test_the_time_domain_keeps_paths_of_negative_delay():
    model = dataset(fading(1000, 2), (-2 / SMALL.bandwidth, 0))
    links = {
        domain: DifferentialLink(channel_model=model, resource_grid=SMALL, domain=domain)
        for domain in ("frequency", "time")
    }
    frequency, time = sweep(links, snr_db=12, frames=1000).points
    assert time.ber.value == pytest.approx(frequency.ber.value, rel=0.1)
