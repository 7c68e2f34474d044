"""Bursts, their recordings, and the measurement of a mixer."""

import json
import subprocess
import sys
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st
from radio import RX, mixed, over_the_air, read_sent
from support import STORED, complex_normal

from iqi_sionna import Imbalance, ModelWarning, register_receiver
from iqi_sionna.cli import main
from iqi_sionna.layers import DifferentialDetector
from iqi_sionna.links import make_resource_grid
from iqi_sionna.model.imbalance import rx_mixer_db
from iqi_sionna.recordings import measure, receive, transmit
from iqi_sionna.recordings.acquisition import find_start
from iqi_sionna.recordings.burst import Burst
from iqi_sionna.recordings.demodulation import Demodulator
from iqi_sionna.recordings.formats import open_recording, read_metadata

pytestmark = pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
SAMPLES = STORED / "burst-1"
BLOCKS, LENGTH = 300, 160


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def burst():
    meta = transmit("tx", fft_size=128, guard_carriers=12, blocks=BLOCKS, seed=3)
    return Burst.from_metadata(read_metadata(meta)["global"])


def air(**arguments):
    return over_the_air(read_sent("tx"), **{"cycles": 1.3 / 128, **arguments})


def save(samples, name="rx.cf32"):
    samples.astype("<c8").tofile(name)
    return name


def acquired(burst, name):
    with open_recording(name) as recording:
        start = find_start(recording, burst, None)
        recording.is_swapped = start.is_swapped
        return start, Demodulator(recording, burst, start, None)


def cli(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(arguments))
    return stop.value.code, *capsys.readouterr()


def test_a_burst_is_valid_sigmf_suits_a_dac_and_is_our_waveform(burst):
    opened = sigmf.fromfile("tx.sigmf-meta")
    opened.validate()
    x = opened.read_samples().T
    assert x.shape == (2, (BLOCKS + 1) * 2 * LENGTH) and opened.sample_rate == 1e7
    assert np.abs(x).max() == pytest.approx(0.8)
    assert np.abs(x[:, : 2 * LENGTH]).max() < 5 * np.sqrt(np.mean(np.abs(x) ** 2))
    grid = np.fft.fftshift(np.fft.fft((x[0] + 0.5j * x[1]).reshape(-1, LENGTH)[:, 32:]), axes=-1)
    detector = DifferentialDetector(make_resource_grid(301, 128, guard_carriers=12), hard_out=True)
    bits = detector(grid[None, None, None]).numpy()[0]
    np.testing.assert_array_equal(bits, burst.bits(1, BLOCKS).ravel())
    assert bits.mean() == pytest.approx(0.5, abs=0.005)


@pytest.mark.slow
def test_a_stored_burst_of_format_1_is_still_written_and_received():
    transmit("tx", modulation="8psk", fft_size=32, guard_carriers=2, blocks=16, seed=5)
    np.testing.assert_allclose(read_sent("tx"), read_sent(SAMPLES / "tx"), atol=1e-6)
    report = receive(SAMPLES / "tx", SAMPLES / "tx.sigmf-meta", "differential")
    assert (report["bit_errors"], report["bits"]) == (0, 16 * 2 * 26 * 3)


def test_transmit_overwrites_only_its_own_files():
    Path("capture.sigmf-data").write_bytes(b"precious")
    with pytest.raises(ValueError, match="did not write"):
        transmit("capture")
    assert transmit("tx.v2", blocks=16) == transmit("tx.v2.sigmf-data", blocks=17)


@pytest.mark.parametrize(
    ("arguments", "gain"),
    [
        ({"ppm": 40}, 1e-12),
        ({"ppm": -40, "cycles": -20.5 / 128, "lead": 301_234}, 1e15),
        ({"lead": 0, "snr_db": 5, "seed": 2}, 1),
    ],
)
def test_acquisition_finds_the_start_the_offsets_and_the_mixer(burst, arguments, gain):
    start, found = acquired(burst, save(gain * air(**arguments)))
    lead = arguments.get("lead", 5000) * (1 + arguments.get("ppm", 0) * 1e-6)
    assert 5 <= start.sample - lead <= 32 and found.num_blocks == BLOCKS + 1
    assert found.cfo_hz / 1e7 == pytest.approx(arguments.get("cycles", 1.3 / 128), abs=0.003 / 128)
    clock, uncertainty = found.clock_ppm
    assert abs(clock - arguments.get("ppm", 0)) < 1.3 * uncertainty < 45
    assert found.mixers[0].gamma_r == pytest.approx(RX.gamma_r, abs=0.006)


def test_a_looping_sender_and_a_strong_tone_do_not_mislead(burst):
    sent = read_sent("tx")
    y = over_the_air(np.tile(sent, 2)[:, 30_000:], 0.01, lead=50_000)
    y[:40_000] += 5 * np.exp(0.3j * np.arange(40_000))
    assert 5 <= acquired(burst, save(y))[0].sample - (20_000 + sent.shape[1]) <= 32


@pytest.mark.slow
def test_the_command_line_receives_at_40_ppm_and_writes_its_report(capsys):
    arguments = "--fft-size 128 --guard-carriers 12 --blocks 1500 --seed 3 --out tx"
    assert cli(capsys, "transmit", *arguments.split())[0] == 0
    save(air(ppm=40, snr_db=22))
    code, out, log = cli(capsys, "receive", "rx.cf32", "--sent", "tx.sigmf-meta", "--out", "air")
    report = json.loads(Path("air/report.json").read_text())
    assert (code, log, report["warnings"]) == (0, "", []) and "BER" in out
    assert (
        report["bits"] == 1400 * 408
        and report["ber"] == report["bit_errors"] / report["bits"] < 2e-4
    )
    assert report["rx_irr_db"] == pytest.approx(16, abs=0.2)
    assert report["sample_clock_ppm"] == pytest.approx(40, abs=2)
    assert Path("air/report.png").stat().st_size > 20_000


def spoilt(y, kind):
    if kind == "swapped":
        return y.imag + 1j * y.real
    if kind == "clipped":
        return np.clip(y.real, -1.5, 1.5) + 1j * np.clip(y.imag, -1.5, 1.5)
    if kind == "NaN":
        return np.where(np.arange(len(y)) % 9000 == 5, np.nan, y)
    return y[:70_000] if kind == "cut" else np.delete(y, slice(60_000, 61_000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "message", "most"),
    [
        ("swapped", "swapped", 0.02),
        ("clipped", "look clipped", 0.03),
        ("NaN", "NaN or infinite", 0.02),
        ("cut", "holds 20[23] of its 300 blocks", 0.02),
        ("dropped", "lost in .* near block 1[567]", 0.3),
    ],
)
def test_a_spoilt_recording_gives_its_result_with_a_word(burst, kind, message, most):
    with pytest.warns(ModelWarning, match=message):
        report = receive(save(spoilt(air(), kind)), "tx", "differential")
    assert report["ber"] < most and len(report["warnings"]) == 1


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda y: y[:4000], {}, "no burst was found"),
        (lambda y: 0 * y, {}, "no burst was found"),
        (lambda y: y[::2], {}, r"its sample rate is 1e\+07"),
        (lambda y: y, {"sample_rate": 2e7}, r"sample rate is 2e\+07, but the burst's"),
        (lambda y: y[20_000:], {}, "may begin after the burst did"),
        (lambda y: y[:20_000], {}, "within the warm-up of 100"),
        (lambda y: y, {"receiver": "pb"}, "a warm-up of 700"),
        (lambda y: y, {"receiver": "coherent-ls"}, "needs pilots"),
        (lambda y: y, {"receiver_options": {"forgetting": 0.9}}, "forgetting has no effect"),
        (lambda y: y, {"sent": "rx.cf32"}, "cannot read"),
    ],
)
def test_what_cannot_be_received_is_told_why(burst, change, arguments, message):
    with pytest.raises(ValueError, match=message):
        receive(save(change(air())), **{"sent": "tx.sigmf-meta", **arguments})


def test_a_burst_of_another_seed_is_not_taken_for_this_one(burst):
    save(air())
    transmit("other", fft_size=128, guard_carriers=12, blocks=BLOCKS, seed=4)
    with pytest.raises(ValueError, match="another seed"):
        receive("rx.cf32", "other")


@pytest.mark.long
def test_pieces_two_antennas_and_an_own_receiver_agree(burst, monkeypatch):
    np.save("rx.npy", air(antennas=2, snr_db=8))
    register_receiver("mine", DifferentialDetector)
    mine = receive("rx.npy", "tx", "mine")
    monkeypatch.setattr("iqi_sionna.recordings.detection.PIECE_ELEMENTS", 2**15)
    ours = receive("rx.npy", "tx", "differential", "out")
    assert (
        mine["bit_errors"] == pytest.approx(ours["bit_errors"], rel=0.01)
        and mine["bit_errors"] > 500
    )
    assert ours["rx_irr_db"] == pytest.approx([16, 16], abs=0.4)


NOISE = mixed(complex_normal(np.random.default_rng(1), 60_000), RX) / 8 + 0.02 - 0.01j
PAIRS = np.c_[NOISE.real, NOISE.imag]


def as_sigmf(data, datatype, name="rx", **fields):
    Path(f"{name}.sigmf-data").write_bytes(data)
    meta = {"global": {"core:datatype": datatype, **fields}, "captures": [], "annotations": []}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta), "utf-8-sig")
    return f"{name}.sigmf-meta"


def as_archive(name, **arguments):
    NOISE.astype("<c8").tofile("own.sigmf-data")
    recording = sigmf.SigMFFile(
        data_file="own.sigmf-data", global_info={"core:datatype": "cf32_le"}
    )
    recording.add_capture(0)
    return recording.archive(name, **arguments)


def written(name, array):
    np.save(name, array) if name.endswith(".npy") else array.tofile(name)
    return name


FORMS = {
    "cf32": lambda: written("rx.CFILE", NOISE.astype("<c8")),
    "cs16": lambda: written("rx.sc16", np.rint(PAIRS * 2**15).astype("<i2")),
    "cs8": lambda: written("rx.cs8", np.rint(PAIRS * 128).astype("i1")),
    "cu8": lambda: written("rx.cu8", np.rint(PAIRS * 128 + 127.5).astype("u1")),
    "npy": lambda: written("rx.npy", NOISE),
    "npy of pairs": lambda: written("rx.npy", PAIRS.astype(">f4")),
    "npy of rows": lambda: written("rx.npy", np.array([NOISE, NOISE.conj()])),
    "npy of columns": lambda: written("rx.npy", np.array([NOISE, NOISE.conj()]).T),
    "big-endian": lambda: as_sigmf(np.rint(PAIRS * 2**15).astype(">i2").tobytes(), "ci16_be"),
    "two channels, cut": lambda: as_sigmf(
        np.c_[NOISE, 0 * NOISE].tobytes() + b"cut", "cf64_le", **{"core:num_channels": 2}
    ),
    "archive": lambda: as_archive("rx.sigmf"),
    "gzip archive": lambda: as_archive("rx.sigmf.gz"),
    "zip archive": lambda: as_archive("rx.sigmf.zip"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_measurement(form):
    found = measure(FORMS[form]())
    assert (found["samples"], found["warnings"]) == (60_000, [])
    assert complex(*found["gamma_r"]) == pytest.approx(Imbalance.estimate(NOISE).gamma_r, abs=3e-4)
    assert complex(*found["dc"]) == pytest.approx(NOISE.mean(), abs=5e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "missing.cf32", "cannot read missing.cf32"),
        (lambda: written("rx.bin", NOISE), "Give --format"),
        (lambda: written("rx.cf32", np.array([])), "no samples"),
        (lambda: written("rx.npy", np.array([{}])), "must hold complex"),
        (lambda: written("rx.npy", NOISE.real + 0j), "not circular"),
        (lambda: written("rx.npy", NOISE * np.nan), "100% of its samples are NaN"),
        (lambda: written("rx.npy", np.ones(5000, complex)), "constant"),
        (lambda: as_sigmf(b"", "rf32_le"), "are real"),
        (lambda: as_sigmf(b"", "cf33"), "core:datatype"),
        (lambda: written("rx.sigmf", NOISE), "no SigMF archive"),
        (lambda: tarfile.open("rx.sigmf", "w").close() or "rx.sigmf", "must hold one"),
    ],
)
def test_what_cannot_be_measured_is_told_why(make, message, capsys):
    code, _, log = cli(capsys, "measure", make())
    assert code == 2 and message in log


@given(st.floats(-3, 3), st.floats(-25, 25), st.sampled_from(["datasheet", "paper"]))
def test_db_and_degrees_follow_from_gamma_r(amplitude, phase, convention):
    amplitude = amplitude / 2 if convention == "paper" else amplitude
    gamma_r = Imbalance.from_db(amplitude, phase, convention).gamma_r
    assert rx_mixer_db(gamma_r, convention) == pytest.approx((amplitude, phase), abs=1e-5)


@pytest.mark.long
def test_the_intervals_cover_for_coloured_noise_and_an_off_centre_tone():
    rng, mixer, held = np.random.default_rng(2), Imbalance.from_db(0.8, 4), []
    for run in range(100):
        x = np.convolve(complex_normal(rng, 8192), [1, 1j, -1, 0.5], "same")
        x = x if run % 2 else x + 10 * np.exp(0.7j * np.arange(8192))
        found = measure(written("rx.npy", mixed(x, mixer)))
        figures = found["datasheet"]
        assert found["warnings"] == []
        held.append(
            [
                found["irr_db_low"] < mixer.irr_db < (found["irr_db_high"] or np.inf),
                abs(figures["amplitude_db"] - 0.8) < figures["amplitude_db_uncertainty"],
                abs(figures["phase_deg"] - 4) < figures["phase_deg_uncertainty"],
            ]
        )
    assert np.all((np.mean(held, axis=0) >= 0.9) & (np.mean(held, axis=0) < 1))


@pytest.mark.parametrize(("repeat", "amplitude"), [(1, 3), (1, 0.7), (8, 0.4)])
def test_bpsk_at_the_centre_does_not_pass_for_imbalance(repeat, amplitude):
    rng = np.random.default_rng(3)
    x = amplitude * np.repeat(rng.choice([-1, 1], 200_000 // repeat), repeat) * np.exp(0.4j)
    x = x + complex_normal(rng, len(x))
    with pytest.warns(ModelWarning, match="may not be circular"):
        Imbalance.estimate(x)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Imbalance.estimate(x * np.exp(0.5j * np.arange(len(x)))).irr_db > 45


def test_transmit_and_measure_do_not_load_tensorflow():
    script = (
        "import sys\nfrom iqi_sionna.cli import main\n"
        "for command in (['transmit'], ['measure', 'tx.sigmf-meta', '--json']):\n"
        "    try: main(command)\n    except SystemExit as stop: assert not stop.code\n"
        "assert 'tensorflow' not in sys.modules"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert json.loads(output[output.index("{") :])["irr_db_low"] > 35
