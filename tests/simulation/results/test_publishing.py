"""From a run to a paper: adding points, reading off gaps, plots, and what a prompt shows."""

import io
import math
import re

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from rich.console import Console
from scipy.optimize import brentq
from scipy.special import erfc, erfcinv
from sweeping import bpsk, measure, tallies

from iqi_sionna import Imbalance, theory
from iqi_sionna.cli import main
from iqi_sionna.cli.display import setup_lines
from iqi_sionna.layers import Estimates
from iqi_sionna.simulation import Experiment, Point, Result, load_result, plot, run, sweep
from iqi_sionna.simulation.planning.experiment_plans import plan_all, plan_beside
from iqi_sionna.simulation.plots.curves import by_panel
from iqi_sionna.simulation.results.crossings import crossing
from iqi_sionna.simulation.results.points import ErrorCounts, LinkInfo
from iqi_sionna.simulation.results.progress import showing_progress
from iqi_sionna.simulation.results.statistics import Errors, Estimate
from iqi_sionna.simulation.store.merging import match_points


def new_point(planned):
    return plan_all([planned])[0].point


def invented(axis="snr_db", levels=(0, 5, 10, 15, 20, 25), **arguments):
    """A result whose curves have the exact BER, to 2 %."""
    study = Experiment(
        **{
            "sweep": {axis: list(levels), "modulation": ["qpsk", "8psk"]},
            "curve": [{"receiver": "differential"}, {"receiver": "coherent"}],
            **arguments,
        }
    )
    points = [new_point(planned) for planned in study.plan()]
    for point in points:
        snr, bits = point.x + 2 * (axis == "ebno_db"), 2 + ("8psk" in point.label)
        mean = 1e7 * theory.exact_ber(snr, bits, coherent="coherent" in point.label)
        errors = Errors().plus(np.tile([int(0.7 * mean), int(1.3 * mean)], 500))
        point.tally, point.stopped = ErrorCounts(frames=1000, bits=errors), "frames"
        point.info = LinkInfo(
            bits_per_frame=10**7, blocks_per_frame=1, burst=1, snr_db=snr, ebno_db=snr - 2
        )
    return Result(axis=axis, seed=1, stop=study.stop, points=points, title="A $5 <b>test</b>")


def save(result, folder):
    folder.mkdir(exist_ok=True)
    (folder / "run.json").write_text(result.model_dump_json())
    return folder


@pytest.mark.parametrize("levels", [[0, 4, 6], [6]])
def test_one_more_level_is_all_that_is_computed_on_the_same_frames(tmp_path, levels):
    calls = []

    def link(batch_size, ebno_db):
        calls.extend([float(ebno_db)] * (batch_size == 7))
        return bpsk(batch_size, ebno_db)

    sweep({"bpsk": link}, ebno_db=[0, 4], frames=70, out=tmp_path, batch_size=7)
    calls.clear()
    added = sweep({"bpsk": link}, ebno_db=levels, frames=70, out=tmp_path)
    # The probes come first: at the saved levels and at 0 dB, then at the new level.
    # On PyTorch, a fingerprint takes real calls at 10 dB.
    assert [db for db in calls if db != 10] == [0.0, 0.0, 4.0] + [6.0] * 11
    whole = measure(ebno_db=[0, 4, 6], frames=70, batch_size=7)
    assert [point.tally for point in added.curve("bpsk")] == tallies(whole)
    assert len(load_result(tmp_path).points) == 3
    assert (tmp_path / "ber.csv").read_text().count("bpsk,") == 6


@pytest.mark.slow
def test_one_more_receiver_joins_a_folder_on_its_frames(tmp_path):
    def study(*receivers):
        link = {"snr_db": 5, "blocks": 2, "warmup_blocks": 0, "fft_size": 16, "cyclic_prefix": 8}
        return Experiment(link=link, curve=[{"receiver": x} for x in receivers], stop={"frames": 9})

    run(study("differential"), tmp_path, batch_size=4)
    added = run(study("coherent"), tmp_path)
    assert tallies(added) == tallies(run(study("differential", "coherent"), batch_size=4))


def test_a_receiver_that_needs_a_longer_warm_up_leaves_the_others_theirs():
    def study(*receivers):
        return Experiment(link={"snr_db": 5}, curve=[{"receiver": x} for x in receivers])

    def warmups(saved, *receivers):
        points = [new_point(planned) for planned in study(*saved).plan()]
        return [x.settings.warmup_blocks for x in plan_beside(study(*receivers), points)]

    assert warmups(["wl"], "wl", "pb") == [100, 700]
    assert warmups(["wl", "pb"], "pair") == warmups(["wl", "pb"], "wl") == [700]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"link": {"channel": "epa"}}, "its channel is rayleigh, not epa"),
        ({"link": {"speed_kmh": 3}, "levels": [7]}, "its speed_kmh is 0.0, not 3.0"),
        ({"link": {"blocks": 3}, "curve": [{"receiver": "wl"}]}, "its blocks is 100, not 3"),
        ({"axis": "ebno_db"}, "its axis is snr_db, not ebno_db"),
    ],
)
def test_another_system_is_never_taken_for_an_addition(change, message):
    with pytest.raises(ValueError, match=message):
        match_points(invented(), invented(**change))


def test_a_point_added_alone_joins_its_curve():
    added = invented(sweep={"snr_db": [30]}, link={"modulation": "8psk"})
    match_points(invented(), added)
    assert added.labels == ["differential, 8psk", "coherent, 8psk"]


@pytest.mark.parametrize("target", [1e-1, 1e-2, 1e-3])
def test_the_snr_at_a_target_and_the_gap_are_the_exact_ones(target):
    def exact(coherent):
        return brentq(lambda x: theory.exact_ber(x, 2, coherent=coherent) - target, 0, 30)

    result = invented()
    for found, true in (
        (result.snr_at("coherent, qpsk", target), exact(True)),
        (result.gap_db("differential, qpsk", "coherent, qpsk", target), exact(False) - exact(True)),
    ):
        assert found.low <= true <= found.high < found.low + 1.1
        assert found.value == pytest.approx(true, abs=0.06)


def test_a_coarse_waterfall_gets_a_wide_interval():
    levels, true = [0, 5, 10], 20 * np.log10(erfcinv(2e-4))
    bers = [Estimate(*[erfc(10 ** (x / 20)) / 2] * 3) for x in levels]
    value, low, high = crossing(levels, bers, 1e-4)
    assert low <= true <= high
    assert value == pytest.approx(true, abs=0.3)


@pytest.mark.parametrize(
    ("bers", "message"),
    [
        ([1e-1, 1e-2], "still above 0.001 at 5 dB"),
        ([1e-4, 1e-5], "already at 0 dB"),
        ([1e-2, 0], "between 0 and 5 dB, where no error was seen"),
        ([1e-2], "two points"),
    ],
)
def test_it_never_extrapolates(bers, message):
    with pytest.raises(theory.OutOfRangeError, match=message):
        crossing([0, 5][: len(bers)], [Estimate(x, x / 2, 2 * x + 1e-9) for x in bers], 1e-3)
    assert crossing([0, 5], [Estimate(x, x / 2, 2 * x) for x in (0.1, 9e-4)], 1e-3).high == math.inf


def test_the_command_line_shows_targets_across_snr_and_ebno(tmp_path, capsys):
    folders = [save(invented(x), tmp_path / x) for x in ("snr_db", "ebno_db")]
    flags = f"--target-ber 1e-4 --style ieee --panels modulation --out {tmp_path}/both.pdf"
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["plot", *map(str, folders), *flags.split()])
    text = capsys.readouterr().out
    one, other = map(float, re.findall(r"db: coherent, qpsk +([\d.]+)", text))
    assert one == pytest.approx(other, abs=0.05) == pytest.approx(22.3, abs=0.1)
    assert "differential, 8psk has no figure for 0.0001: it is still above" in text
    pdf = (tmp_path / "both.pdf").read_bytes()
    assert b"/Type3" not in pdf
    assert b"/FontFile2" in pdf
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)
    for arguments, code in ((["-h"], "0"), (["ber", "-h"], "0")):
        with pytest.raises(SystemExit, match=code):
            main(arguments)
    with pytest.raises(SystemExit, match="2"):
        main(["ber", "--snr-db", "9", "--speed-kmh", "0,9", "--target-ber", "1e-3"])
    assert "--target-ber: it needs an axis in dB" in capsys.readouterr().err


def test_a_column_reads_in_grey_and_panels_share_their_looks():
    figure = plot(invented(), style="ieee")
    lines = [bars.lines[0] for bars in figure.axes[0].containers]
    assert all(len(set(to_rgb(line.get_color()))) == 1 for line in lines)
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == 4
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/Type3" not in pdf.getvalue()

    figure = plot(invented(), panels="modulation")
    assert [axes.get_title() for axes in figure.axes] == ["QPSK", "8PSK"]
    assert [text.get_text() for text in figure.legends[0].texts] == ["differential", "coherent"]
    assert figure.axes[0].get_ylim() == figure.axes[1].get_ylim()
    with pytest.raises(ValueError, match="Did you mean 'modulation'"):
        plot(invented(), panels="modulaton")


def test_drawing_on_a_users_axes_keeps_what_is_there():
    figure = Figure()
    ax = figure.subplots()
    ax.semilogy([0, 20], [1e-1, 1e-9], label="mine")
    assert plot(invented(), ax=ax, axis="ebno_db") is figure
    assert [text.get_text() for text in ax.get_legend().texts][:2] == ["mine", "differential, qpsk"]
    assert ax.get_ylim()[0] < 1e-9
    assert (ax.get_xlabel(), ax.containers[0].lines[0].get_xdata()[0]) == ("$E_b/N_0$ (dB)", -2)


def test_things_print_short():
    result = invented()
    assert re.fullmatch(
        r"<Point 'differential, qpsk' at 0: BER 2.97e-1 \(.* to .*\), 1000 frames>",
        repr(result.points[0]),
    )
    assert str(Point(label="a", x=1, settings={})) == "<Point 'a' at 1: 0 frames>"
    assert len(str(result).splitlines()) == 28
    assert result._repr_html_().count("<tr>") == 25
    assert "<b>" not in result._repr_html_()
    assert "and 40 more points" in repr(invented(levels=range(25)))
    assert repr(Imbalance.preset("severe")).startswith("<Imbalance: IRR 11.62 dB")
    estimates = Estimates(np.full((4, 9, 1), 0.1), np.full((4, 9), np.nan))
    assert repr(estimates) == "<Estimates [4, 9, 1]: median RX IRR 20.00 dB at the last block>"
    mixed = invented(curve=[{"tx_iqi": "severe"}, {}])
    assert setup_lines(mixed) == [
        "TX IRR: 11.62 dB or no imbalance, depending on the point",
        "RX IRR: no imbalance",
    ]


def test_progress_shows_in_a_terminal_and_fits_80_columns(monkeypatch):
    screen = Console(file=io.StringIO(), force_terminal=True, width=200, height=40)
    with showing_progress(screen) as display:
        for _ in range(2):
            display(invented(curve=[{"label": "a long name " * 9}]))
    lines = re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", screen.file.getvalue()).splitlines()
    assert 60 < max(map(len, lines)) <= 80

    for is_terminal, progress in ((True, None), (True, False), (False, None)):
        monkeypatch.setattr("sys.stderr", stream := io.StringIO())
        stream.isatty = lambda is_terminal=is_terminal: is_terminal
        measure(frames=16, progress=progress)
        is_shown = bool(re.search(r"\d+% of \d+ points", stream.getvalue()))
        assert is_shown == (is_terminal and progress is None)


@pytest.mark.parametrize("expected", [0, 3.14159, 5, 15])
def test_a_straight_curve_is_crossed_exactly_between_its_points_and_on_them(expected):
    x = [0, 5, 10, 15]
    bers = [Estimate(*[10 ** (-1 - each / 5)] * 3) for each in x]
    assert crossing(x, bers, 10 ** (-1 - expected / 5)) == pytest.approx([expected] * 3, abs=1e-9)


def test_a_curve_that_the_panels_setting_does_not_apply_to_is_in_each_panel():
    curves = [{"receiver": "differential"}, {"receiver": "wl"}]
    study = Experiment(curve=curves, sweep={"snr_db": [5], "forgetting": [0.8, 0.9]})
    points = [plan.point for plan in plan_all(study.plan())]
    panels = by_panel(
        {"": Result(axis="snr_db", seed=1, stop=study.stop, points=points)}, "forgetting"
    )
    labels = {title: [curve.label for curve in each] for title, each in panels.items()}
    assert labels == {f"forgetting {x}": ["differential", "wl"] for x in (0.8, 0.9)}
