"""Bursts, and their reception."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sigmf
from commands import cli
from support import STORED, complex_normal

from iqi_sionna import ModelWarning, register_receiver
from iqi_sionna.layers import DifferentialDetector
from iqi_sionna.links import make_resource_grid
from iqi_sionna.recordings import receive, transmit
from iqi_sionna.recordings.bursts.acquisition import find_start
from iqi_sionna.recordings.bursts.burst import Burst
from iqi_sionna.recordings.bursts.demodulation import Demodulator
from iqi_sionna.recordings.files.formats import open_recording, read_metadata
from tools.radio import RX, TX, mixed, over_the_air, read_sent, received
from tools.radio_signals import turned

pytestmark = [
    pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning"),
    pytest.mark.usefixtures("scratch_folder"),
]
SAMPLES = STORED / "burst-1"
BLOCKS, LENGTH = 300, 160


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


def test_transmit_replaces_other_files_only_when_asked(capsys):
    Path("capture-1.sigmf-data").write_bytes(b"precious")
    with pytest.raises(ValueError, match=r"capture-1\.sigmf-data exists"):
        transmit("capture", blocks=16, split=True)
    assert [path.read_bytes() for path in Path().iterdir()] == [b"precious"]
    meta = transmit("tx.v2", blocks=16, seed=7)
    assert transmit("tx.v2.sigmf-data", blocks=16, seed=7) == meta
    command = "transmit", "--out", "tx.v2", "--blocks", 16
    assert "give --overwrite" in cli(capsys, *command)[2]
    assert read_metadata(meta)["global"]["iqi_sionna:seed"] == 7
    assert cli(capsys, *command, "--overwrite")[0] == 0
    assert read_metadata(meta)["global"]["iqi_sionna:seed"] == 1


@pytest.mark.slow
def test_two_recordings_of_one_name_get_a_folder_each(capsys):
    for day, lead in (("monday", 5000), ("tuesday", 7000), ("monday", 5000)):
        meta = transmit("tx", blocks=20)
        Path(day).mkdir(exist_ok=True)
        name = save(air(lead=lead), f"{day}/rx.cf32")
        assert cli(capsys, "receive", name, "--sent", meta, "--receiver", "differential")[0] == 0
    reports = [json.loads(path.read_text()) for path in Path("results").glob("rx-*/report.json")]
    assert sorted(report["start_sample"] for report in reports) == pytest.approx(
        [5000, 7000], abs=16
    )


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
    monkeypatch.setattr("iqi_sionna.recordings.bursts.detection.PIECE_ELEMENTS", 2**15)
    ours = receive("rx.npy", "tx", "differential", "out")
    assert (
        mine["bit_errors"] == pytest.approx(ours["bit_errors"], rel=0.01)
        and mine["bit_errors"] > 500
    )
    assert ours["rx_irr_db"] == pytest.approx([16, 16], abs=0.4)


@pytest.mark.parametrize(("kind", "dtype", "scale"), [("cs16", "<i2", 2**15), ("cs8", "i1", 128)])
def test_transmit_writes_integers_and_a_file_for_each_antenna(kind, dtype, scale, capsys):
    transmit("tx", blocks=16)
    code, out, _ = cli(capsys, *f"transmit --blocks 16 --format {kind} --split --out uhd".split())
    assert code == 0 and "uhd-1.sigmf-data" in out and "--sent uhd-0.sigmf-meta" in out
    for antenna, sent in enumerate(read_sent("tx")):
        sigmf.fromfile(f"uhd-{antenna}.sigmf-meta").validate()
        played = np.fromfile(f"uhd-{antenna}.sigmf-data", dtype).reshape(-1, 2) @ [1, 1j]
        np.testing.assert_allclose(played, scale * sent, atol=0.72)


def test_the_sigmf_extension_describes_every_field(burst):
    text = (Path(__file__).parents[2] / "docs/reference/iqi_sionna.sigmf-ext.md").read_text()
    fields = read_metadata("tx")["global"]
    ours = {key.split(":")[1] for key in fields if key.startswith("iqi_sionna:")}
    assert ours == set(re.findall(r"^\| `(\w+)` \| true", text, re.MULTILINE))
    assert f"v{fields['core:extensions'][0]['version']}" in text


@pytest.mark.long
def test_one_tx_antenna_is_received_from_a_file_for_each_rx_antenna(capsys):
    transmit("tx", fft_size=128, guard_carriers=12, blocks=BLOCKS, antennas=1)
    sent = np.fromfile("tx.sigmf-data", "<c8")
    assert len(sent) == (BLOCKS + 1) * 2 * LENGTH and abs(sent).max() == pytest.approx(0.8)
    y = over_the_air(sent[None], 0.01, snr_db=35, antennas=2).astype("<c8")
    np.save("both.npy", y)
    both = receive("both.npy", "tx", "wl")
    files = save(y[0], "a.cf32"), save(y[1, :-9], "b.cf32")
    flags = "--sent", "tx", "--receiver", "wl"
    assert "cut to the shortest" in cli(capsys, "receive", *files, *flags)[2]
    report = json.loads(next(Path("results").glob("a-*/report.json")).read_text())
    assert report["bit_errors"] == both["bit_errors"] and report["ber"] < 1e-4
    assert report["rx_irr_db"] == pytest.approx([16, 16], abs=0.3)


@pytest.mark.slow
def test_receive_cancels_an_image_that_varies_over_the_band(burst):
    sent = read_sent("tx")
    x = np.convolve(sent[0], [1, 0.9j])[:-1] + 0.3 * sent[1]
    x = x * np.exp(0.06j * np.arange(len(x)))
    x = np.pad(x + 0.001 * complex_normal(np.random.default_rng(0), len(x)), 3000)
    assert receive(save(received(x, skew=0.3)), "tx", "differential")["ber"] < 1e-4


@pytest.mark.parametrize("shift", [1e-5, -0.04])
def test_acquisition_tells_a_shift_from_the_senders_image(burst, shift):
    y = air()
    found = acquired(burst, save(turned(y, shift, 2)))[1]
    assert found.shifts[0] == pytest.approx(shift, abs=0.02 / len(y))
    assert abs(found.mixers[0].gamma_r) == pytest.approx(abs(RX.gamma_r), abs=0.006)
    # Only the sender has an image here.
    y = turned(mixed(read_sent("tx")[0], TX), 0.01 + shift)
    y = np.pad(y, 3000) + 0.003 * complex_normal(np.random.default_rng(0), len(y) + 6000)
    assert acquired(burst, save(y))[1].shifts == [0]


@pytest.mark.slow
def test_a_shift_a_settling_dc_offset_and_a_swap_cost_no_errors(burst):
    y = air()
    plain = receive(save(y), "tx", "differential")
    y = turned(y + 2 * np.exp(-np.arange(len(y)) / 20_000), 0.04, 2)
    for samples, hz in ((y, None), (y.conj(), -4e5)):
        report = receive(save(samples), "tx", "differential", shift_hz=hz)
        assert report["shift"] == pytest.approx((hz or 4e5) / 1e7, abs=1e-6)
        assert report["rx_irr_db"] == pytest.approx(16, abs=0.3)
        assert report["bit_errors"] < 1.1 * plain["bit_errors"] + 20


def test_transmit_correct_and_measure_do_not_load_tensorflow():
    script = (
        "import sys\nfrom iqi_sionna.cli import main\n"
        "for command in (['transmit'], ['correct', 'tx.sigmf-meta', '--out', 'a.npy'],"
        " ['measure', 'tx.sigmf-meta', '--json']):\n"
        "    try: main(command)\n    except SystemExit as stop: assert not stop.code\n"
        "assert 'tensorflow' not in sys.modules"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert json.loads(output[output.index("{") :])["irr_db_low"] > 35
