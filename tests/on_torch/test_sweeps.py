"""`sweep` of links built by hand on Sionna 2, its guide, and the commands."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import erfc
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.mapping import BinarySource
from support import ROOT

from iqi_sionna import ModelWarning, layers, theory
from iqi_sionna.cli import main
from iqi_sionna.simulation import load_result, sweep
from tools.run_pages import blocks, pictures, run_page

pytestmark = pytest.mark.usefixtures("scratch_folder")


class Bpsk(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.source, self.awgn, self.mixer = BinarySource(), AWGN(), layers.RxIQI(trainable=True)
        self.gain = 1.0

    def forward(self, batch_size, snr_db):
        bits = self.source([batch_size, 500])
        y = self.awgn(self.gain * (1 - 2 * bits) + 0j, 10 ** (-snr_db / 10))
        return bits, (self.mixer(y).real < 0).float()


def counts(result):
    return [(point.frames, point.bit_errors) for point in result.points]


@pytest.mark.filterwarnings("error::iqi_sionna.ModelWarning")
def test_a_sweep_meets_theory_saves_and_resumes_as_one_run():
    options = {"snr_db": [0, 4], "batch_size": 50}
    sweep(Bpsk(), frames=200, out="out", **options)
    resumed = sweep(Bpsk(), frames=400, out="out", **options)
    assert (
        counts(resumed)
        == counts(sweep(Bpsk(), frames=400, **options))
        == counts(load_result("out"))
    )
    assert counts(resumed) != counts(sweep(Bpsk(), frames=400, seed=2, **options))
    for point in resumed.points:
        assert point.ber.value == pytest.approx(erfc(10 ** (point.x / 20)) / 2, rel=0.05)
        assert 1 < point.ber.high / point.ber.low < 1.2
    assert {"torch", "iqi-sionna-torch"} <= resumed.versions.keys()
    assert Path("out/ber.png").stat().st_size > 10_000


@pytest.mark.parametrize("what", ["number", "weight"])
def test_a_change_too_small_to_show_in_a_few_frames_is_refused(what):
    link = Bpsk()
    sweep(link, snr_db=4, frames=50, out="out")
    if what == "number":
        link.gain = 1.0001
    else:
        link.mixer.beta.assign([[1e-4, 0]])
    with pytest.raises(ValueError, match=r"has changed|other weights"):
        sweep(link, snr_db=4, frames=100, out="out")
    assert load_result("out").points[0].frames == 50


def test_a_link_that_works_in_numpy_is_counted_with_a_warning():
    def link(batch_size, ebno_db):
        return np.zeros((batch_size, 100)), config.np_rng.random((batch_size, 100)) < 0.1

    with pytest.warns(ModelWarning, match="cannot be traced"):
        (point,) = sweep(link, ebno_db=0, frames=200, out="out").points
    assert point.ber.value == pytest.approx(0.1, rel=0.07)


def test_workers_count_what_one_process_counts():
    options = {"snr_db": [0, 4], "frames": 200, "batch_size": 25}
    assert counts(sweep(lambda: Bpsk(), workers=2, **options)) == counts(sweep(Bpsk(), **options))


def test_a_parameter_is_an_axis():
    def build(gain):
        link = Bpsk()
        link.gain = gain
        return link

    result = sweep({"bpsk": build}, over={"gain": [0.5, 1.0]}, snr_db=0, frames=100)
    np.testing.assert_allclose([p.ber.value for p in result.points], erfc([0.5, 1]) / 2, rtol=0.05)


def test_the_readmes_six_layers_run_here_too(capsys):
    config.seed = 1
    exec(blocks(ROOT / "README.md", "python")[0][1], {})
    plain, *compensated = json.loads(capsys.readouterr().out)
    assert plain == pytest.approx(0.04, abs=0.015) and max(compensated) < 1e-3


def test_the_guides_links_have_the_reference_bers():
    page = ROOT / "docs" / "guides" / "sionna-2.md"
    names = run_page(page)
    assert all(Path(picture.name).exists() for picture in pictures(page))
    perfect, poor = (point.ber.value for point in names["uplink"].points)
    assert poor > 3 * perfect

    with (ROOT / "tools" / "reference_ber.csv").open() as file:
        rows = [
            x for x in csv.DictReader(file) if (x["channel"], x["modulation"]) == ("itu-va", "qpsk")
        ]
    reference = {row["receiver"]: float(row["ber"]) for row in rows}
    for point in (names["result"].curve("wl")[-1], *names["paper"].points):
        assert point.ber.value == pytest.approx(reference["wl"], rel=0.12)
    link = names["PaperLink"](names["make_resource_grid"](num_blocks=301), None)
    link.wl, options = torch.nn.Identity(), {"batch_size": 32, "memory_gb": 8}
    (point,) = sweep(link, snr_db=30, frames=1024, **options).points
    assert point.ber.value == pytest.approx(reference["differential"], rel=0.1)


def command(capsys, line):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    return stop.value.code, " ".join("".join(capsys.readouterr()).split())


def test_the_commands_that_need_no_link_work(capsys):
    sweep(Bpsk(), snr_db=[0, 4], frames=20, out="out")
    working = ["--version", "transmit --out tx --blocks 200", "measure tx.sigmf-meta", "theory"]
    for line in [
        *working,
        "correct tx.sigmf-meta --out clean.sigmf-meta",
        "plot out --out out.png",
    ]:
        assert command(capsys, line)[0] == 0, line


def test_the_commands_that_run_a_link_work(capsys):
    Path("tiny.toml").write_text(
        "[link]\nblocks = 4\nwarmup_blocks = 0\nsnr_db = 10\n[stop]\nframes = 400\n"
    )
    for line in [
        "ber --receiver differential --blocks 4 --warmup-blocks 0 --snr-db 10 --frames 400 --out a",
        "run tiny.toml --out b",
        "transmit --out tx --blocks 200",
        "receive tx.sigmf-meta --sent tx.sigmf-meta --out air",
    ]:
        code, text = command(capsys, line)
        assert code == 0, text
    for folder in "ab":
        (point,) = load_result(folder).points
        assert point.ber.value == pytest.approx(theory.exact_ber(10, 2), rel=0.15)
    report = json.loads(Path("air/report.json").read_text())
    assert (report["bits"], report["bit_errors"]) == (20_000, 0)


@pytest.mark.parametrize(
    ("variable", "program", "said"),
    [
        ("", "import iqi_sionna.channels, keras; print(keras.backend.backend())", "torch"),
        (
            "jax",
            "import iqi_sionna.layers",
            "KERAS_BACKEND is jax, but the installed Sionna runs on",
        ),
        (
            "torch",
            "import keras; keras.backend.backend = lambda: 'jax'; import iqi_sionna.links",
            "set KERAS_BACKEND=torch or import iqi_sionna.layers before keras",
        ),
    ],
)
def test_the_installed_sionna_chooses_kerass_backend(variable, program, said):
    environment = os.environ | {"KERAS_BACKEND": variable}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert said in (done.stdout + done.stderr).decode()
