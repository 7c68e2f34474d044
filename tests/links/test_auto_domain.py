"""`domain="auto"` against OFDM in continuous time, written out sample by sample."""

import keras
import numpy as np
import pytest
from backends import gradients, identity, tensor
from hypothesis import strategies as st
from keras import ops
from random_links import examples, holds
from sionna.phy import config
from sionna.phy.channel import CIRDataset
from sionna.phy.mapping import Mapper

from iqi_sionna import DelayProfile
from iqi_sionna.backend.tensors import compiled
from iqi_sionna.channels import TappedDelayLine, make_channel
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, rows, run, sweep

FRAMES, SPACING = 6, 15e3


def through(link, paths):
    """The sent subcarriers, the received ones without noise, and the response that CSI gives."""

    def stages(paths):
        draw, transmit = link.pipeline.draw(FRAMES, paths), link.pipeline.transmit
        y = link.pipeline.received(draw, ops.zeros((), link.rdtype), [], None)
        x = link.encoder(Mapper("qam", 2, precision=link.precision)(transmit.bits.sent(draw.bits)))
        h = transmit.medium.response(draw.channel)[:, 0, :, 0]
        return x[:, 0], link.layout.to_grid(y)[:, 0], h

    return [link.layout.active(each).numpy() for each in compiled(stages)(paths)]


def exact(link, x, gains_at, delays):
    """What the FFT windows see of `x`, `[frame, TX, symbol, subcarrier]`.

    `gains_at(samples)` is `[frame, RX, TX, path, sample]`, and `delays` is `[frame, RX, TX, path]`.
    """
    grid, medium = link.layout, link.pipeline.draw.medium
    size, prefix, length = grid.fft_size, grid.cyclic_prefix_length, grid.symbol_length
    lags = delays * grid.bandwidth
    first = lags.min(axis=(1, 2, 3), keepdims=True)
    # A window may start within the spare part of the prefix.
    within = np.arange(size) - getattr(medium, "_early", 0)
    windows = (np.arange(grid.num_ofdm_symbols)[:, None] * length + prefix + within).ravel()
    symbol = np.floor((windows - (lags - first)[..., None]) / length + 1e-9).astype(int)
    age = windows - lags[..., None] - symbol * length - prefix
    frame, _, antenna, *_ = np.indices(symbol.shape, sparse=True)
    sent = x[frame, antenna, np.maximum(symbol, 0)] * (symbol >= 0)[..., None]
    waves = np.sum(sent * np.exp(2j * np.pi * age[..., None] * grid.offsets / size), axis=-1)
    y = np.sum(gains_at(windows) * waves, axis=(2, 3)).reshape(*lags.shape[:2], -1, size)
    return y @ np.exp(-2j * np.pi * np.outer(within, grid.offsets) / size) / size


def power(x):
    return np.mean(np.abs(x) ** 2)


def check_profile(grid, lags, cycles, has_part=False, antennas=1, precision="single"):
    """`cycles` is the Doppler shift over the subcarrier spacing. Returns the domain used."""
    size, prefix, guards = grid
    profile = DelayProfile([x / (size * SPACING) for x in lags], -3.0 * np.arange(len(lags)))
    model = TappedDelayLine(profile, num_rx_ant=antennas, precision=precision)
    model.max_doppler_hz = cycles * SPACING
    resource_grid = make_resource_grid(
        8 if size < 100 else 2,
        size,
        subcarrier_spacing=SPACING,
        cyclic_prefix_length=prefix,
        guard_carriers=guards,
    )
    link = CoherentLink(
        channel_model=model,
        resource_grid=resource_grid,
        tx_impairments=[identity] if has_part else None,
        precision=precision,
    )
    config.seed, draw, layout = 1, link.pipeline.draw, link.layout
    rays = model.draw_rays(FRAMES)
    paths = model.path_gains(rays, draw.sampler.times), model.path_delays(FRAMES)
    x, y, h = through(link, paths)

    # The link has a time origin of its own, which its first block's middle tells.
    middle = layout.window_middle + layout.symbol_length / 2 - getattr(draw.medium, "_early", 0)
    origin = draw.sampler.times_of(draw.medium.block_middles(np.zeros(1)))

    def gains_at(samples):
        times = origin + (samples - middle) / layout.bandwidth
        return model.path_gains(rays, times).numpy()[:, 0, :, 0]

    delays = np.broadcast_to(profile.delays, (FRAMES, antennas, 2, len(lags)))
    right = exact(link, x, gains_at, delays)
    interference = power(right - np.sum(h * x[:, None], axis=2))
    if draw.domain == "frequency-ici":
        assert power(y - right) < 0.005 * interference
    else:
        assert power(y - right) < (1e-7 if cycles else 1e-10)
    return draw.domain


@examples(12, 150)
def test_the_received_grid_is_that_of_continuous_time(count):
    grids = st.sampled_from([(8, 0, 0), (12, 3, 1), (15, 6, 0), (16, 16, 2), (32, 9, 5)])
    # In prefixes. The longest outlast two symbols.
    spans = st.sampled_from([0.3, 1.0, 1.3, 9.0])
    places = st.lists(st.floats(0, 1), min_size=1, max_size=4)
    cycles = st.sampled_from([0, 0.002, 0.02, 0.04, 0.1, 0.5])

    @holds(count, grids, spans, places, st.booleans(), cycles, st.booleans(), st.integers(1, 2))
    def check(grid, span, places, on_samples, cycles, has_part, antennas):
        lags = np.round(np.r_[0, places] * span * max(grid[1], 1), 0 if on_samples else 2)
        check_profile(grid, lags, cycles, has_part, antennas)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("domain", "case"),
    [
        ("frequency-ici", ((16, 4, 0), [0, 1.5, 4], 0.049)),
        ("continuous-time", ((16, 4, 0), [0, 1.5, 4.2, 45.5], 0.01)),
        slow("frequency", ((16, 4, 0), [7, 8.5, 11], 0)),
        slow("frequency-ici", ((15, 4, 1), [0, 2.5], 0.002, False, 2, "double")),
        slow("frequency-ici", ((127, 9, 5), [0, 5.5], 0.03)),
        slow("continuous-time", ((16, 4, 0), [0, 1.5, 4], 0.051)),
        slow("continuous-time", ((16, 8, 0), [0.3, 1.5], 0, True, 2, "double")),
        slow("time", ((16, 4, 0), [0, 1, 4], 0.2)),
    ],
)
def test_each_domain_is_chosen_where_it_is_right(domain, case):
    assert check_profile(*case) == domain


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "domain"), [(3, "frequency"), (30, "continuous-time")])
def test_a_dataset_has_the_delays_of_each_frame_and_antenna(spread, domain):
    rng, bandwidth = np.random.default_rng(1), 16 * 78_125
    a = rng.normal(size=(FRAMES, 2, 2, 3, 2)) @ [1, 1j] / 6**0.5
    # Each frame has a time of flight of its own, and the first one a negative delay.
    lags = spread * rng.random(a.shape) + np.linspace(-5, 40, FRAMES)[:, None, None, None]
    paths = (
        tensor(a[:, None, :, None, ..., None], "complex64"),
        tensor(lags[:, None, :, None] / bandwidth, "float32"),
    )

    class Measured:
        max_doppler_hz = 0

        def __call__(self, *_):
            return paths

    link = CoherentLink(channel_model=Measured(), resource_grid=make_resource_grid(4, 16))
    x, y, _ = through(link, paths)
    assert link.pipeline.draw.domain == domain
    assert power(y - exact(link, x, lambda _: a[..., None], lags / bandwidth)) < 1e-9


@pytest.mark.slow
def test_a_datasets_steps_are_the_gains_in_the_middle_of_its_symbols():
    ramp = (1 + 0.1 * np.arange(8)).astype("complex64") * np.ones((1, 1, 1, 2, 1, 1), "complex64")

    def snapshots():
        yield ramp, np.zeros((1, 1, 1), "float32")

    model = CIRDataset(snapshots, FRAMES, 1, 1, 1, 2, 1, 8)
    grid = make_resource_grid(4, 16)
    link = CoherentLink(channel_model=model, resource_grid=grid, normalization="frame")
    x, y, _ = through(link, link.pipeline.draw.outside_xla(FRAMES))
    right = exact(link, x, lambda n: 1 + 0.1 * (n - 11.5) / 20, np.zeros((FRAMES, 1, 2, 1)))
    right /= power(ramp) ** 0.5
    assert power(y - right) < 1e-10


def test_all_domains_draw_the_channel_at_the_same_instants():
    model = make_channel("itu-va", 200)
    by_symbol, by_sample = (
        ChannelSampler(model, 200, 62_500.0, steps, "none", "single", middle=middle)
        for steps, middle in ((1, 0), (80, 47.5))
    )
    symbols = np.arange(200)
    np.testing.assert_allclose(by_symbol.times_of(symbols), by_sample.times_of(47.5 + 80 * symbols))


@pytest.mark.slow
def test_samples_bring_no_floor_to_static_vehicular_a():
    def leak(domain):
        parts = {"rx_impairments": [identity], "domain": domain}
        x, y, h = through(CoherentLink(channel_model="itu-va", num_blocks=4, **parts), None)
        return power(y - np.sum(h * x[:, None], axis=2))

    config.seed = 1
    assert leak("auto") < 1e-11 < 1e-6 < leak("time")


@pytest.mark.slow
def test_true_csi_has_the_part_of_a_late_path_that_the_window_sees():
    model = make_channel(DelayProfile([0, 48 / 5e6], [-80, 0]))
    config.seed = 1
    x, y, h = through(CoherentLink(channel_model=model, num_blocks=40), None)
    expected = np.sum(h * x[:, None], axis=2)
    assert np.vdot(expected, y) / np.vdot(expected, expected) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_an_impairment_gets_samples_unless_the_domain_is_stated():
    def rank(**domain):
        seen = set()

        def part(x):
            seen.add(len(x.shape))
            return x

        DifferentialLink(tx_impairments=[part], num_blocks=1, **domain)(1, snr_db=10.0)
        return seen

    assert (rank(), rank(domain="frequency")) == ({4}, {5})


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param("itu-va", marks=pytest.mark.long), "etu"])
def test_gradients_pass_the_interference(name):
    link = DifferentialLink(
        channel_model=make_channel(name, 1000, precision="double"),
        tx_iqi="severe",
        num_blocks=2,
        hard_out=False,
        precision="double",
    )
    weight = link.tx_iqi.weights[1]
    start = weight.numpy()

    def loss():
        config.seed = 1
        return ops.mean(link(2, snr_db=10.0)[1] ** 2)

    weight.trainable = True
    value, gradient = loss(), gradients(loss, [weight])[0].sum()
    weight.assign(start + 1e-6)
    assert gradient == pytest.approx(float(loss() - value) / 1e-6, rel=1e-3)


@pytest.mark.slow
def test_a_saved_link_keeps_its_domain(tmp_path):
    link = DifferentialLink(channel_model=make_channel("etu", 100), num_blocks=2)
    link.save(tmp_path / "link.keras")
    loaded = keras.models.load_model(tmp_path / "link.keras")
    assert loaded.get_config()["domain"] == "auto"
    (y, _), _ = next(iter(loaded.training_data(2, snr_db=10)))
    assert y.shape == (2, 1, 1, 6, 64)
    assert loaded.pipeline.spec.draw == link.pipeline.spec.draw


@pytest.mark.slow
def test_the_results_name_each_points_domain():
    link = {"blocks": 2, "warmup_blocks": 0, "snr_db": 30}
    curves = [{"channel": "itu-va"}, {"channel": "itu-va", "speed_kmh": 200}, {"channel": "tdl-d"}]
    result = run(Experiment(link=link, curve=curves, stop={"frames": 4}), progress=False)
    domains = ["frequency", "frequency-ici", "continuous-time"]
    assert [row["domain_used"] for row in rows(result)] == domains
    assert all(f"{domain} domain" in " ".join(str(result).split()) for domain in domains)
    assert not result.warnings


@pytest.mark.statistical
def test_the_ber_on_vehicular_b_is_that_of_its_interference():
    """A simulation of `exact` in NumPy gives 4.7e-2, and the frequency domain 1.2e-5."""
    link = DifferentialLink(channel_model="itu-vb", num_blocks=10)
    (point,) = sweep(link, snr_db=30, frames=3000, seed=1, progress=False).points
    assert point.ber.value == pytest.approx(4.7e-2, rel=0.15)
