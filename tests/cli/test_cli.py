import csv
import json
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest
from commands import cli as run_command
from support import STORED

from iqi_sionna.backend import DISTRIBUTIONS, backend_name, load_backend
from iqi_sionna.cli import main
from iqi_sionna.simulation import load_result, plot

SAMPLES = STORED / "format-1"
SMALL = ["ber", "--receiver", "differential", "--blocks", "8", "--warmup-blocks", "0"]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return stop.value.code, "".join(capsys.readouterr())

    return call


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_sweep_prints_and_saves_its_results(cli):
    flags = [
        "--rx-iqi",
        "0.8,4",
        "--tx-iqi",
        "Severe",
        "--snr-db",
        "5:5:10",
        "--theory",
        "integral",
    ]
    code, text = cli(*SMALL, *flags, "--frames", 25, "--out", "out")
    assert code == 0
    for expected in ("TX IRR: 11.62 dB", "RX IRR: 24.77 dB", "Device: CPU", "no integral overlay"):
        assert expected in text
    rows = read_rows("out/ber.csv")
    assert [(row["receiver"], row["snr_db"]) for row in rows] == [
        ("differential", "5"),
        ("differential", "10"),
    ]
    for row in rows:
        assert (row["frames"], int(row["bits"])) == ("25", 25 * 8 * 248)
        assert float(row["ber"]) == pytest.approx(int(row["bit_errors"]) / int(row["bits"]))
        assert float(row["ber_low"]) < float(row["ber"]) < float(row["ber_high"])
    saved = json.loads(Path("out/run.json").read_text())
    assert (saved["format_version"], saved["seed"]) == (4, 1)
    assert {"sionna", backend_name(), DISTRIBUTIONS[backend_name()]} <= saved["versions"].keys()
    assert Path("out/ber.png").read_bytes().startswith(b"\x89PNG")

    code, text = cli(*SMALL, *flags, "--modulation", "8psk", "--out", "out")
    assert code == 2
    assert "its --modulation is qpsk, not 8psk" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ber --receiver wl,lms", "--receiver: unknown receiver 'lms'. Known: differential, wl"),
        ("ber --modulation 16qam", "'differential' cannot take 16qam"),
        ("ber --snr-db nan", "--snr-db: expected finite numbers"),
        ("ber --snr-db 0:30:5", "Did you mean 0:5:30?"),
        ("ber --coderate 1/2", "as in 0.5 for 1/2"),
        ("ber --coderate 948/1024", "as in 0.92578125 for 948/1024"),
        ("ber --max-frames 1e12", "less than or equal to 1000000000"),
        ("ber --frames 1.5e0", "--frames: must be a valid integer"),
        (f"plot {SAMPLES}/ber.csv", "give the folder"),
        ("ber --snr-db 1 --ebno-db 1", "either --snr-db or --ebno-db"),
        (
            "ber --tx-iqi 1",
            "--tx-iqi: expected none, moderate, severe, a .json file from measure, "
            "or two finite numbers",
        ),
        ("ber --rx-iqi 0,90", "--rx-iqi: this imbalance cannot be inverted"),
        ("ber --speed-kmh -1", "--speed-kmh: must be greater than or equal to 0"),
        (
            "ber --cfo-hz 100 --domain frequency",
            "--cfo-hz has no effect here: it needs a domain other than 'frequency'",
        ),
        ("ber --frames 0", "--frames: must be greater than or equal to 1"),
        ("ber --frames 1000000000000", "less than or equal to 1000000000"),
        ("ber --blocks 900000", "the limit is 2 GB"),
        ("ber --channel none.csv", "cannot read none.csv"),
        ("ber --workers 2 --scheduler x", "either workers or scheduler"),
        ("run none.toml", "cannot read none.toml"),
        ("plot .", "cannot read run.json"),
        (f"plot {SAMPLES} --out x.gif", "Known: png, pdf, svg"),
        ("theory --target-ber 2", "--target-ber must be above 0"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(cli, arguments, message):
    code, text = cli(*arguments.split())
    assert (code, text.count("\n")) == (2, 1)
    assert message in text
    assert not list(Path().iterdir())


def test_a_missing_gpu_is_an_error(cli):
    if load_backend().gpu_names():
        pytest.skip("there is a GPU")
    code, text = cli(*SMALL, "--device", "gpu", "--out", "out")
    assert code == 2
    assert "'gpu' was asked for" in text
    assert not Path("out/run.json").exists()


def test_help_errors_theory_and_plots_do_not_load_tensorflow(tmp_path):
    calls = [["ber", "--help"], ["ber", "--blocks", "900000"], ["theory"]]
    calls.append(["plot", str(SAMPLES), "--out", "x.svg"])
    script = (
        "import contextlib, sys\nfrom iqi_sionna.cli import main\n"
        f"for call in {calls}:\n    with contextlib.suppress(SystemExit): main(call)\n"
        "assert 'tensorflow' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path, capture_output=True)
    assert (tmp_path / "x.svg").exists()


def test_theory_gives_figures_or_says_that_they_are_out_of_range(cli):
    _, text = cli("theory", "--modulation", "8psk", "--tx-iqi", "moderate", "--target-ber", 1e-3)
    assert all(figure in text for figure in ("2.68 dB", "17.37 dB", "noise alone gives"))
    code, text = cli("theory", "--modulation", "8psk", "--tx-iqi", "severe")
    assert code == 0
    assert all(words in text for words in ("out of range [1]", "first-order expansion", "1.18 dB"))


def test_plot_redraws_and_overlays(cli):
    for name in ("a", "b"):
        shutil.copytree(SAMPLES, name)
    assert cli("plot", "a", "--format", "pdf")[0] == 0
    assert Path("a/ber.pdf").read_bytes().startswith(b"%PDF")
    assert cli("plot", "a", "b/run.json", "--out", "both.svg", "--metric", "bler")[0] == 0
    assert "b: differential" in Path("both.svg").read_text()


def test_a_notebook_shows_the_plot():
    from IPython.core.formatters import DisplayFormatter

    data, _ = DisplayFormatter().format(plot(load_result(SAMPLES), title="$x^$"))
    assert data["image/png"].startswith(b"\x89PNG")


def test_an_overlay_does_not_put_one_results_title_on_another():
    result = load_result(SAMPLES)
    slow, fast = (result.model_copy(update={"title": title}) for title in ("slow", "fast"))
    assert plot({"a": slow, "b": fast}).get_suptitle() == "a: slow\nb: fast"
    assert plot({"a": slow, "b": slow}).get_suptitle() == "slow"


def test_users_text_stays_text_and_no_errors_plot_as_a_bound(cli):
    labels = ["=1+1", r"_$\frac{$ <b> [red]"]
    curves = "".join(f"[[curve]]\nlabel = '{label}'\n" for label in labels)
    link = "[link]\nblocks = 8\nwarmup_blocks = 0\n[sweep]\nsnr_db = [5, 90]\n"
    Path("e.toml").write_text(f"title = '$x^$'\n{link}{curves}")
    code, text = cli("run", "e.toml", "--frames", 25)
    assert code == 0
    assert labels[1] in text
    assert [row["label"] for row in read_rows("results/e/ber.csv")[::2]] == ["'=1+1", labels[1]]
    result = load_result("results/e")
    figure = plot(result, "e.svg")
    ElementTree.parse("e.svg")
    assert [text.get_text() for text in figure.legends[0].get_texts()][:2] == labels
    bound = next(line for line in figure.axes[0].lines if line.get_markersize() > 20)  # the arrow
    assert bound.get_xydata().tolist() == [[90, result.points[1].ber.high]]


@pytest.mark.slow
def test_a_run_survives_ctrl_c_and_kill_9(cli):
    arguments = [*SMALL, "--snr-db", "10", "--frames", "150000", "--out"]

    def frames():
        return load_result("out").points[0].frames if Path("out/run.json").exists() else 0

    for stop, code in ((signal.SIGKILL, -9), (signal.SIGINT, 130)):
        before, deadline = frames(), time.monotonic() + 300
        command = [sys.executable, "-m", "iqi_sionna", *arguments, "out"]
        with subprocess.Popen(
            command,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            # A test runner in the background would pass on its own deafness to Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            while frames() <= before and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.01)
            process.send_signal(stop)
            log = process.communicate()[1]
        assert process.returncode == code
        assert before < frames() < 150_000
        # Nothing but our own lines: no traceback, and nothing from TensorFlow.
        assert all(
            line.startswith(("Starting", "Interrupted")) or "%" in line for line in log.splitlines()
        ), log

    arguments[arguments.index("150000")] = str(frames() + 1000)
    assert "Resuming" in cli(*arguments, "out")[1]
    cli(*arguments, "whole")
    assert Path("out/ber.csv").read_text() == Path("whole/ber.csv").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "differing", "again"),
    [
        (
            "--receiver rx-only --rx-iqi severe --channel epa --speed-kmh 2.5 --forgetting 0.9",
            ["--rx-iqi is severe", "channel is epa", "--speed-kmh is 2.5", "blocks is 2"],
            [],
        ),
        (
            "--receiver differential --modulation bpsk,qpsk --irr-db 20 --seed 4",
            ["seed is 4"],
            ["--frames", "3"],
        ),
    ],
)
def test_a_refusal_to_add_an_snr_shows_the_command_that_works(
    capsys, tmp_path, flags, differing, again
):
    out, small = tmp_path / "my results", ["--frames", "4"]
    first = ["ber", *flags.split(), "--blocks", "2", "--warmup-blocks", "20", "--snr-db", "0,5"]
    assert run_command(capsys, *first, *small, "--out", out)[0] == 0
    before = load_result(out).points
    code, _, error = run_command(capsys, "ber", "--snr-db", "-3", *again, "--out", out)
    assert code == 2 and all(text in " ".join(error.split()) for text in differing)
    assert run_command(capsys, *shlex.split(error.splitlines()[-1])[1:])[0] == 0
    after = load_result(out)
    assert after.points[: len(before)] == before and "snr_db" not in after.title
    assert after.labels == [*dict.fromkeys(point.label for point in before)]
    assert all([point.x for point in after.curve(x)] == [-3, 0, 5] for x in after.labels)
    assert after.points[-1].frames == (3 if again else 4)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--channel lte-eva", "Did you mean 'eva'?"),
        ("--channel itu-vaa", "Did you mean 'itu-va'?"),
        ("--receiver coherent_wl", "Did you mean 'coherent-wl'?"),
        ("--speed-kmh 60km/h", "without 'km/h': the unit is the one in the setting's name"),
        ("--tx-iqi 25", "For an image rejection ratio, set --tx-irr-db"),
        ("--snr-db 0:5:20dB", "without 'dB'"),
        ("--help", "coherent: knows the channel, but suffers the imbalance"),
    ],
)
def test_near_misses_are_explained(capsys, flags, said):
    _, out, error = run_command(capsys, "ber", *flags.split())
    assert said in " ".join((out + error).replace("│", "").split())
