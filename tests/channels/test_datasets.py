"""Links on a `CIRDataset`: which snapshots they see, and paths that come early."""

import numpy as np
import pytest
from random_links import SMALL
from sionna.phy.channel import CIRDataset
from sweeping import tallies

from iqi_sionna import ModelWarning
from iqi_sionna.channels import dataset as reading
from iqi_sionna.channels.batch import as_batch
from iqi_sionna.channels.dataset import DatasetReader
from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import sweep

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
def test_a_run_resumes_says_when_snapshots_repeat_and_knows_other_ones(tmp_path):
    gains = fading(100)
    link = DifferentialLink(channel_model=dataset(gains), resource_grid=SMALL)
    options = {"snr_db": 9, "batch_size": 32}
    sweep(link, frames=40, out=tmp_path, **options)
    resumed = sweep(link, frames=100, out=tmp_path, **options)
    assert tallies(resumed) == tallies(sweep(link, frames=100, **options))
    with pytest.warns(ModelWarning, match="more frames than its dataset's 100 snapshots"):
        sweep(link, frames=101, **options)
    gains[50] *= 1.001
    with pytest.raises(ValueError, match="has changed since"):
        sweep(link, frames=100, out=tmp_path, **options)


@pytest.mark.slow
def test_the_time_domain_keeps_paths_of_negative_delay():
    model = dataset(fading(1000, 2), (-2 / SMALL.bandwidth, 0))
    links = {
        domain: DifferentialLink(channel_model=model, resource_grid=SMALL, domain=domain)
        for domain in ("frequency", "time")
    }
    frequency, time = sweep(links, snr_db=12, frames=1000).points
    assert time.ber.value == pytest.approx(frequency.ber.value, rel=0.1)
