"""What was written for speed gives what the plain way gives."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import ApplyTimeChannel
from support import complex_normal

from iqi_sionna.backend.tensors import compiled
from iqi_sionna.channels import make_channel
from iqi_sionna.channels.response import as_parts, as_sionna, time_taps
from iqi_sionna.links import CoherentLink, make_resource_grid
from iqi_sionna.simulation import load_result
from iqi_sionna.simulation.workers import compile_cache


@pytest.mark.parametrize(
    "speed", [200, *(pytest.param(x, marks=pytest.mark.long) for x in (0, 5000, 30_000))]
)
def test_the_moving_filter_is_sionnas_time_channel_to_90_db(speed):
    grid = make_resource_grid(30, 16, cyclic_prefix_length=8)
    channel = make_channel("rayleigh", speed, num_rx_ant=2, bandwidth=1.25e6)
    link = CoherentLink(channel_model=channel, resource_grid=grid, domain="time", cfo_hz=300)
    medium, config.seed = link.pipeline.transmit.medium, 1
    a, tau = medium.sampler.draw(3)
    x = complex_normal(np.random.default_rng(0), 3, 1, 2, 1440).astype("complex64")
    coarse = medium.sampler.expand(as_parts(time_taps(1.25e6, a, tau, 0, 7)))
    taps = as_sionna(coarse.at(np.arange(1447 if speed else 1))[:, 0]).numpy()
    taps = taps + np.zeros((1447, 1), "complex64")
    ours = compiled(lambda x: medium._faded(x, medium.realise(medium.sampler, a, tau)))(x)
    assert np.mean(np.abs(ours - ApplyTimeChannel(1440, 8)(x, taps)) ** 2) < 2e-9

    turned = taps[..., :1440, :] * np.exp(2j * np.pi * np.arange(1440) * 300 / 1.25e6)[:, None]
    means = turned.reshape(3, 1, 2, 1, 2, 60, 24, 8)[..., 8:, :].mean(axis=-2)
    expected = np.fft.fftshift(np.fft.fft(means, 16), axes=-1)
    np.testing.assert_allclose(
        medium.response(medium.realise(medium.sampler, a, tau)), expected, atol=1e-4
    )


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv(compile_cache.VARIABLE, str(folder := tmp_path / "my cache"))
    return folder


@pytest.mark.tensorflow
def test_the_cache_is_the_users_alone_and_knows_the_compiler(cache, monkeypatch):
    first = compile_cache.environment("1")
    (folder,) = cache.iterdir()
    assert folder.stat().st_mode & 0o777 == cache.stat().st_mode & 0o777 == 0o700
    assert compile_cache.environment("2") not in (first, {})
    for open_to_others in (folder, cache):
        open_to_others.chmod(0o777)
        assert compile_cache.environment("1") == {}
        open_to_others.chmod(0o700)
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert compile_cache.environment("1") not in (first, {})
    monkeypatch.setenv(compile_cache.VARIABLE, "off")
    assert compile_cache.environment("1") == {}


def test_trimming_keeps_the_latest_entries_and_all_that_is_not_ours(cache):
    (folder := cache / "xla-0").mkdir(parents=True)
    for age, name in enumerate([*(f"xla_compile_cache__{n}" for n in "abc"), "notes"]):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (1e9 - age,) * 2)
    compile_cache.trim(250)
    assert sorted(path.name[-1] for path in folder.iterdir()) == ["a", "b", "s"]


@pytest.mark.long
def test_the_cache_survives_a_kill_two_runs_at_once_and_damage(cache, tmp_path):
    def start(name):
        flags = "ber --receiver differential --blocks 2 --warmup-blocks 0 --snr-db 5 --frames 9"
        return subprocess.Popen(
            [sys.executable, "-m", "iqi_sionna", *flags.split(), "--out", tmp_path / name]
        )

    def entries():
        return {path: path.stat().st_mtime_ns for path in cache.glob("*/*.pb")}

    killed, first = start("killed"), start("first")
    while not entries() and killed.poll() is None:
        time.sleep(0.02)
    killed.kill()
    assert (killed.wait(), first.wait()) == (-9, 0)
    written = entries()
    assert len(written) == 5
    assert start("second").wait() == 0
    assert entries() == written
    for path in written:
        os.truncate(path, 1000)
    assert start("third").wait() == 0
    assert not entries()
    assert (
        len({load_result(tmp_path / x).points[0].tally for x in ("first", "second", "third")}) == 1
    )
