"""Tolerance maps, yields, plots for print, and what a result says that it simulated."""

import re
import warnings

import numpy as np
import pytest
from scipy.constants import speed_of_light
from scipy.stats import binomtest
from sionna.phy import config

from iqi_sionna import ModelWarning
from iqi_sionna.cli import main
from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import Experiment, Result, load_result, plot, sweep
from iqi_sionna.simulation.planning.experiment_plans import plan_all
from iqi_sionna.simulation.results.points import ErrorCounts, LinkInfo
from iqi_sionna.simulation.results.statistics import Estimate
from iqi_sionna.simulation.results.yields import share_meeting
from iqi_sionna.theory import OutOfRangeError

pytestmark = pytest.mark.usefixtures("scratch_folder")


def invented(ber, **arguments):
    """A result whose points have the BER `ber(point)`, to a few percent."""
    study = Experiment(**arguments)
    points = [plan_all([x])[0].point for x in study.plan()]
    for point in points:
        errors = np.tile([int(0.8e7 * ber(point)), int(1.2e7 * ber(point))], 100)
        point.tally, point.stopped = ErrorCounts().plus(np.array([errors, errors > 0])), "frames"
        point.info = LinkInfo(bits_per_frame=10**7, blocks_per_frame=1, burst=1)
    return Result(axis=study.axis, seed=1, stop=study.stop, points=points)


def ellipse(point):
    return 1e-4 * 10 ** (point.x**2 + (point.settings["rx_phase_deg"] / 4) ** 2)


def cli(capsys, line, code="0"):
    with pytest.raises(SystemExit, match=code):
        main(line.split("|") if "|" in line else line.split())
    return " ".join(capsys.readouterr())


def test_a_map_has_a_panel_for_each_receiver_and_the_targets_contour():
    curves = [{"receiver": "differential"}, {"receiver": "wl"}]
    sweep = {"rx_gain_db": "0:0.125:1.25", "rx_phase_deg": "0:0.5:5"}
    result = invented(ellipse, link={"snr_db": 9}, sweep=sweep, curve=curves)
    first, second, _ = plot(result, map=True, target_ber=1e-3, intervals=False).axes
    assert (first.get_title(), second.get_title()) == ("differential", "wl")
    x, y = first.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(np.hypot(x, y / 4), 1, atol=0.01)


@pytest.mark.parametrize("further", [{}, {"modulation": ["qpsk", "8psk"]}, {"speed_kmh": [3]}])
def test_a_map_without_a_second_axis_is_refused(further):
    with pytest.raises(ValueError, match=r"two numeric axes .* snr_db alone"):
        plot(invented(lambda _: 0.1, sweep={"snr_db": [0, 5], **further}), map=True)


def test_the_yield_is_clopper_and_pearsons_and_widens_with_close_calls():
    rates = [Estimate(x, 0.99 * x, 1.01 * x) for x in np.arange(1, 41)]
    assert share_meeting(rates, 30.5) == pytest.approx([0.75, *binomtest(30, 40).proportion_ci()])
    assert share_meeting(rates, 0.1) == pytest.approx([0, *binomtest(0, 40).proportion_ci()])
    vague = share_meeting([Estimate(x, x - 5, x + 5) for x, _, _ in rates], 30.5)
    ends = binomtest(25, 40).proportion_ci().low, binomtest(35, 40).proportion_ci().high
    assert vague == pytest.approx([0.75, *ends])


def test_the_yield_covers_though_each_devices_ber_is_noisy():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(300):
        # All devices meet the same frames, and so err alike.
        measured = rng.normal(size=100) + rng.normal(0, 0.25) + rng.normal(0, 0.1, 100)
        _, low, high = share_meeting([Estimate(x, x - 0.53, x + 0.53) for x in measured], 1.2816)
        covered += low <= 0.9 <= high
    assert covered >= 0.95 * 300


def test_yield_at_counts_the_devices_and_the_plot_is_their_distribution():
    link = {"snr_db": 9, "rx_spread": "0.5,3"}
    result = invented(lambda p: 1e-4 * (1 + p.x), link=link, sweep={"device": "0:1:19"})
    assert result.yield_at("differential", 5.5e-4).value == 0.25
    (axes,) = plot(result).axes
    x, y = axes.lines[0].get_data()
    assert y[np.searchsorted(x, 5.5e-4) - 1] == 25 and (y[0], y[-1]) == (0, 100)
    with pytest.raises(ValueError, match="device as the first key"):
        invented(lambda _: 0.1, sweep={"snr_db": [0]}).yield_at("differential", 0.1)


@pytest.mark.slow
def test_the_command_line_prints_a_yield_and_what_it_simulated(capsys):
    link = "--receiver differential --blocks 2 --warmup-blocks 0 --frames 40 --out out"
    text = cli(
        capsys,
        f"ber {link} --numerology lte-1.4mhz --channel eva --speed-kmh 60 --snr-db 25,30 "
        "--rx-spread 1,6 --device 0:1:5 --device cpu --target-ber 2e-3",
    )
    result = load_result("out")
    value = result.yield_at("differential, snr_db 30", 2e-3).value
    assert result.axis == "device" and re.search(rf"snr_db 30 +{100 * value:.1f} %", text)
    doppler = 60 / 3.6 * 2.5e9 / speed_of_light
    per_block = doppler * 2 * 137 / 128 / 15e3
    assert "72 of 128 subcarriers, 15 kHz apart, prefix of 9 samples; frequency-ici domain" in text
    assert f"Doppler shift {doppler:.0f} Hz, or {per_block:.2g} cycles a block" in text
    assert "A frame has 2 counted blocks, after 0 of warm-up" in text
    assert "15 kHz apart" in str(result) and "15 kHz apart" in result._repr_html_()
    assert "at a BLER of 0.5" in cli(capsys, "plot out --target-bler 0.5")
    assert "either" in cli(capsys, "plot out --target-bler 0.5 --target-ber 0.1", "2")


def test_a_target_beyond_the_points_shows_and_a_short_axis_has_powers_of_ten():
    result = invented(lambda point: 4e-3 - 1e-4 * point.x, sweep={"snr_db": [0, 10]})
    (axes,) = plot(result, target_ber=1e-7).axes
    assert axes.get_ylim()[0] < 1e-7
    axes.set_ylim(5e-3, 1.1e-2)
    axes.figure.draw_without_rendering()
    assert {"6·10⁻³", "10⁻²"} <= {x.get_text() for x in axes.get_yticklabels(which="both")}


def test_a_warning_points_at_the_users_line_and_one_serves_several_links():
    def by_hand(batch_size, snr_db):
        return [np.zeros((batch_size, 7))] * 2

    links = {"a": by_hand, "b": by_hand, "ours": DifferentialLink(num_blocks=2)}
    with pytest.warns(ModelWarning, match="BLER of 'a' and others .* 7 bits") as log:
        sweep(links, snr_db=10, frames=4)
    assert [each.filename for each in log] == [__file__]


def falling():
    sweep = {"ebno_db": [0, 3, 6, 9], "modulation": ["qpsk", "8psk"]}
    curves = [{"receiver": "differential"}, {"receiver": "wl", "label": "a=b"}]
    return invented(lambda p: 10 ** (-1 - p.x / 2) * (p.x < 9), sweep=sweep, curve=curves)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def test_curves_can_be_renamed_whole_or_by_their_stem_but_not_into_one(capsys, tmp_path):
    figure = plot(falling(), labels={"differential": "$x$", "a=b, 8psk": "mine"})
    assert legend(figure)[:4] == ["$x$, qpsk", "$x$, 8psk", "a=b, qpsk", "mine"]
    for labels, message in (
        ({"nobody": "x"}, "no curve 'nobody'"),
        ({"a=b": "differential"}, "both"),
    ):
        with pytest.raises(ValueError, match=message):
            plot(falling(), labels=labels)
    (tmp_path / "run.json").write_text(falling().model_dump_json())
    text = cli(capsys, "plot|.|--label|a=b=new, f=1|--no-intervals|--target-ber|1e-2")
    assert "new, f=1, qpsk" in text


def test_a_plot_for_print_has_ticks_on_its_points_and_tells_whose_a_bound_is():
    (axes,) = plot(falling(), "ber.pdf", style="ieee", intervals=False).axes
    assert axes.get_xticks().tolist() == [0, 3, 6, 9] and axes.xaxis.label.get_parse_math()
    assert axes.get_ylabel() == "BER" and not any(bars.has_yerr for bars in axes.containers)
    at_the_end = [x for x in axes.lines if list(x.get_xdata()) == [9]]
    markers = [bars.lines[0].get_marker() for bars in axes.containers]
    assert [line.get_marker() for line in at_the_end[::2]] == markers
    assert sum(list(line.get_xdata()) == [6, 9] for line in axes.lines) == 4


def noisy_link(rate):
    def link(batch_size, snr_db):
        return np.zeros((batch_size, 1000)), config.np_rng.random((batch_size, 1000)) < rate

    return link


def test_a_link_that_ignores_the_devices_number_gets_a_warning_with_its_yield():
    builds = {"same": lambda device: noisy_link(0.1), "own": lambda device: noisy_link(device / 20)}
    result = sweep(builds, over={"device": [1, 2, 3, 4]}, snr_db=0, frames=50)
    with pytest.warns(ModelWarning, match="'same' have the very same errors"):
        result.yield_at("same", 0.12)
    with warnings.catch_warnings(action="error"):
        assert result.yield_at("own", 0.12).value == 0.5


def test_the_table_explains_a_wide_bound_and_a_missing_crossing_names_its_curve():
    rare, common = (sweep({"mine": noisy_link(x)}, snr_db=[0, 1], frames=50) for x in (1e-4, 0.1))
    assert "upper bounds are wide" in str(rare) and "upper bounds are wide" not in str(common)
    with pytest.raises(OutOfRangeError, match=r"'mine' has no figure for 0\.01: it is still above"):
        common.gap_db("mine", "mine", 0.01)
