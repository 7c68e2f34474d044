"""Files of samples, as radios and their programs write them."""

import json
import re
import struct
import tarfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
import soundfile
from commands import cli, written
from scipy.io import savemat, wavfile
from support import complex_normal

from iqi_sionna import Imbalance, ModelWarning
from iqi_sionna.recordings import correct, measure, transmit
from iqi_sionna.recordings.files.formats import open_recording
from tools.radio import RX, mixed

pytestmark = [
    pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning"),
    pytest.mark.usefixtures("scratch_folder"),
]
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


def as_wav(values, name="rx.wav"):
    wavfile.write(name, 2_400_000, values)
    return name


def as_chunks(*chunks, riff=b"RIFF"):
    """A WAV file put together by hand, from chunks `(name, contents, stated length)`."""
    body = b"".join(name + struct.pack("<I", length) + data for name, data, length in chunks)
    Path("rx.wav").write_bytes(riff + struct.pack("<I", len(body) + 4) + b"WAVE" + body)
    return "rx.wav"


def as_mat(name="rx.mat", do_compression=False, **variables):
    savemat(name, variables, appendmat=False, do_compression=do_compression)
    return name


def as_24_bits():
    soundfile.write("rx.wav", PAIRS, 2_400_000, "PCM_24")
    return "rx.wav"


def as_big_endian(subtype):
    soundfile.write("rx.wav", PAIRS, 2_400_000, subtype, "BIG")
    return "rx.wav"


def as_complex_integers():
    """SciPy cannot write MATLAB's `complex(int16(i), int16(q))`, so this is made by hand."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    # The flags say complex, of the class int16. Then come the shape, the name, and the two parts.
    parts = [element(6, struct.pack("<II", 0x800 | 10, 0))]
    parts += [element(5, struct.pack("<ii", len(INT16), 1)), element(1, b"rx")]
    parts += [element(3, values.tobytes()) for values in INT16.T]
    return spoilt(as_mat(), lambda header: header + element(14, b"".join(parts)))


def tagged(tag):
    return spoilt(as_wav(INT16), lambda whole: whole + tag + bytes(5000))


def spoilt(name, change):
    Path(name).write_bytes(change(Path(name).read_bytes()))
    return name


INT16 = np.rint(PAIRS * 2**15).astype("<i2")
FMT = b"fmt ", struct.pack("<HHIIHH", 1, 2, 2_400_000, 9_600_000, 4, 16), 16
DATA = b"data", INT16.tobytes(), INT16.nbytes
DS64 = b"ds64", struct.pack("<QQQI", INT16.nbytes + 72, INT16.nbytes, len(INT16), 0), 28
GQRX = "gqrx_20240101_120000_433920000_2400000_fc.raw"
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
    "complex": lambda: written("rx.complex", NOISE.astype("<c8")),
    "complex16s": lambda: written("rx.complex16s", np.rint(PAIRS * 128).astype("i1")),
    "complex16u": lambda: written("rx.complex16u", np.rint(PAIRS * 128 + 127.5).astype("u1")),
    "complex32s": lambda: written("rx.complex32s", INT16),
    "complex32u": lambda: written("rx.complex32u", np.rint(PAIRS * 2**15 + 32767.5).astype("<u2")),
    "gqrx": lambda: written(GQRX, NOISE.astype("<c8")),
    "wav": lambda: as_wav(INT16),
    "wav of floats": lambda: as_wav(PAIRS.astype("f4")),
    "wav of 8 bits": lambda: as_wav(np.rint(PAIRS * 128 + 128).astype("u1")),
    "wav of 24 bits": as_24_bits,
    "wav, big-endian": lambda: as_big_endian("PCM_16"),
    "wav of floats, big-endian": lambda: as_big_endian("FLOAT"),
    "wav with an ID3 tag": lambda: tagged(b"ID3\4\0\0\0\0\x27\x08"),
    "wav with an APE tag": lambda: tagged(b"APETAGEX\xd0\7\0\0"),
    "wav with more chunks": lambda: as_chunks(
        FMT, (b"auxi", bytes(164), 164), DATA, (b"LIST", b"INFO", 4)
    ),
    "wav as RF64": lambda: as_chunks(DS64, FMT, (*DATA[:2], 2**32 - 1), riff=b"RF64"),
    "mat": lambda: as_mat(rx=NOISE, t=np.arange(60_000.0), fs=2.4e6, note="text"),
    "mat of columns": lambda: as_mat(do_compression=True, rx=np.c_[NOISE, 0 * NOISE].astype("c8")),
    "mat of rows": lambda: as_mat("rx.dat", rx=np.array([NOISE, 0 * NOISE])),
    "mat of pairs": lambda: as_mat(iq=INT16),
    "mat of complex integers": as_complex_integers,
    "mat beside a real matrix": lambda: as_mat(rx=NOISE, picture=np.ones((64, 64))),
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
    assert found["sample_rate"] == (2.4e6 if form.startswith(("wav", "gqrx")) else None)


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
        (lambda: as_wav(INT16[:, 0]), "need 2 channels"),
        (lambda: written("rx.wav", NOISE), "lacks the header"),
        (lambda: as_chunks(DATA), "damaged WAV"),
        (lambda: as_mat(a=NOISE, b=NOISE, t=NOISE.real), r"signals: a \(.*, b \([^(]*--variable"),
        (lambda: as_mat(rx=NOISE.reshape(20, -1).T), r"matrix \[3000, 20\].*rx = rx\(:\)"),
        (lambda: as_mat(rx=NOISE.reshape(-1, 2, 3)), r"matrix \[10000, 2, 3\]"),
        (lambda: as_mat(rx=NOISE.reshape(20, -1).T, tx=NOISE), r"several signals: rx .*, tx "),
        (lambda: written("rx.npy", NOISE.reshape(20, -1)), r"matrix \[20, 3000\].*ravel"),
        (lambda: as_mat(t=NOISE.real), r"no variable with complex .* t \(double"),
        (lambda: spoilt(as_mat(rx=NOISE), lambda x: x[:9999]), "cut short"),
        (lambda: spoilt(as_mat(rx=NOISE), lambda x: x[:124] + b"\0\2" + x[126:]), "7.3.*-v7"),
        (lambda: written("rx.mat", NOISE), "no MAT-file|no variable"),
        (lambda: as_sigmf(b"", "cf32_le", **{"core:offset": -1}), "core:offset"),
        (lambda: as_chunks(FMT, *[(b"kiwi", bytes(10), 10), DATA] * 2), "several data chunks"),
        (lambda: spoilt(written("rx.npy", NOISE), lambda x: x[:9999]), "cut short"),
        (lambda: written("rx.cf32", INT16), "NaN|format right"),
    ],
)
def test_what_cannot_be_measured_is_told_why(make, message, capsys):
    code, _, log = cli(capsys, "measure", make())
    assert code == 2 and re.search(message, log)


@pytest.mark.parametrize(
    ("make", "raw_format", "message"),
    [
        (lambda: written("rx.complex16s", INT16), "cs16", "name says cs8"),
        (lambda: as_sigmf(INT16.tobytes(), "cf32_le")[:-4] + "data", "cs16", "metadata say cf32"),
        (lambda: written("rx.raw", NOISE.astype("<c8")), None, "like gqrx's"),
        (lambda: as_wav(INT16, "rx.cf32"), None, "as its header says"),
        (lambda: spoilt(as_wav(INT16), lambda x: x[:-999]), None, "shorter than its header"),
        (lambda: spoilt(as_big_endian("PCM_16"), lambda x: x[:-999]), None, "shorter than its"),
        (lambda: as_chunks(FMT, (*DATA[:2], 0)), None, "stopped short"),
        (lambda: as_chunks(FMT, (*DATA[:2], 4000)), None, "stopped short"),
        (lambda: as_chunks(FMT, (*DATA[:2], 2**32 - 1)), None, "shorter than its header"),
        (lambda: as_chunks((b"ds64", bytes(28), 28), FMT, DATA, riff=b"RF64"), None, "stopped"),
        (
            lambda: spoilt(as_24_bits(), lambda x: x[:4] + bytes(4) + x[8:40] + bytes(4) + x[44:]),
            None,
            "stopped",
        ),
        (lambda: as_mat("rx.cs16", rx=NOISE), None, "as its header says"),
        (lambda: as_sigmf(INT16.tobytes(), "ci16_le", **{"core:sha512": "0"}), None, "sha512"),
    ],
)
def test_a_doubtful_file_is_read_with_a_warning(make, raw_format, message):
    with pytest.warns(ModelWarning, match=message):
        found = measure(make(), raw_format=raw_format)
    assert len(found["warnings"]) == 1 and found["irr_db"] == pytest.approx(16, abs=0.3)
    assert found["samples"] > 59_000


def test_a_format_may_agree_with_a_header_but_not_contradict_it():
    assert measure(as_wav(INT16), raw_format="sc16")["warnings"] == []
    for name in (as_wav(INT16), written("rx.npy", NOISE), as_archive("rx.sigmf"), as_mat(rx=NOISE)):
        with pytest.raises(ValueError, match=r"its header says .* not cs8"):
            measure(name, raw_format="cs8")


@pytest.mark.parametrize("suffix", ["", ".gz", ".xz", ".zip"])
def test_a_damaged_archive_never_passes_unnoticed(suffix):
    name = as_archive(f"rx.sigmf{suffix}")
    whole = Path(name).read_bytes()
    for place in np.linspace(0.1, 0.9, 5) * len(whole):
        start, rest = whole[: int(place)], whole[int(place) :]
        for damaged in (start, start + bytes([rest[0] ^ 16]) + rest[1:]):
            Path(name).write_bytes(damaged)
            with pytest.raises(ValueError, match="damaged"), open_recording(name) as recording:
                raise ValueError(recording.warnings)


def retuned(samples, tunings):
    name = as_sigmf(samples.tobytes(), "cf64_le")
    meta = json.loads(Path(name).read_text("utf-8-sig"))
    meta["captures"] = [{"core:sample_start": n, "core:frequency": f} for n, f in tunings.items()]
    Path(name).write_text(json.dumps(meta))
    return name


def test_each_tuning_is_corrected_by_itself():
    tunings = {0: 433e6, 500: 433e6, 60_000: 1e9, 60_100: 868e6}
    name, lines = retuned(np.r_[NOISE, NOISE[:100], 1j * NOISE], tunings), []
    y = np.load(correct(name, "clean.npy", report=lines.append))
    clean = complex_normal(np.random.default_rng(1), 60_000) / 8 * RX.alpha * (1 - RX.rho)
    assert abs(y - np.r_[clean, NOISE[:100], 1j * clean]).max() < 0.003
    assert len(lines) == 5 and lines[2].startswith("From sample 60000: Left as it was")


def test_a_measurement_ends_where_the_radio_was_retuned():
    name = retuned(np.r_[NOISE, 1j * NOISE], {0: 433e6, 60_000: 868e6})
    assert "retuned at sample 60000" in measure(name, count=70_000)["warnings"][0]
    first, second = measure(name), measure(name, start=60_000)
    assert first["irr_db"] == pytest.approx(16, abs=0.2) and "--start 60000" in first["notes"][0]
    assert first["warnings"] == second["warnings"] == [] and second["frequency_hz"] == 868e6
    assert second["gamma_r"] == pytest.approx(-np.array(first["gamma_r"]), abs=1e-4)
    with pytest.raises(ValueError, match="count must be from 1 to 60000"):
        measure(name, start=60_000, count=60_001)


@pytest.mark.parametrize(("offset", "first"), [(10**6, 10**6), (500, 500), (10**6, 0)])
def test_captures_count_from_the_offset_unless_they_lie_before_it(offset, first):
    name = as_sigmf(NOISE.tobytes(), "cf64_le", **{"core:offset": offset})
    meta = json.loads(Path(name).read_text("utf-8-sig"))
    meta["captures"] = [
        {"core:sample_start": first + n, "core:frequency": f} for n, f in ((0, 1e8), (30_000, 9e8))
    ]
    Path(name).write_text(json.dumps(meta))
    for each in (name, correct(name, "clean.sigmf-meta")):
        assert measure(each)["samples"] == 30_000
        assert [measure(each, start=n, count=2000)["frequency_hz"] for n in (29_999, 30_000)] == [
            1e8,
            9e8,
        ]


def test_a_variable_is_chosen_by_its_name(capsys, monkeypatch):
    name = as_mat(a=NOISE, b=NOISE[:5000])
    assert cli(capsys, "correct", name, "--variable", "b", "--out", "b.npy")[0] == 0
    assert len(np.load("b.npy")) == measure(name, variable="b")["samples"] == 5000
    for source, message in ((name, "no variable 'c' .* a .* b "), ("b.npy", "no MAT-file")):
        with pytest.raises(ValueError, match=message):
            measure(source, variable="c")
    monkeypatch.setattr("iqi_sionna.recordings.files.mat_files.MAX_VALUES", 9999)
    with pytest.raises(ValueError, match="limit for a MAT-file"):
        measure(name, variable="a")


def with_auxi(hz, values=INT16):
    # Tuesday, 5 March 2024, 14:09:30.250
    clock = struct.pack("<8H", 2024, 3, 2, 5, 14, 9, 30, 250)
    auxi = (2 * clock + struct.pack("<II", hz, 2_400_000)).ljust(164, b"\0")
    header = Path(as_wav(values)).read_bytes()[20:36]
    data = b"data", values.tobytes(), values.nbytes
    return as_chunks((b"fmt ", header, 16), (b"auxi", auxi, 164), data)


@pytest.mark.parametrize("values", [INT16, PAIRS.astype("<f4")])
def test_a_wavs_tuning_and_time_are_kept(values):
    source = with_auxi(3_500_000_000, values)
    clean = correct(correct(source, "clean.sigmf-meta"), "again.wav")
    capture = sigmf.fromfile("clean.sigmf-meta").get_captures()[0]
    assert (capture["core:frequency"], capture["core:datetime"]) == (
        3.5e9,
        "2024-03-05T14:09:30.250Z",
    )
    # The recording lasts 25 ms.
    clocks = [x for milli in (250, 275) for x in (2024, 3, 2, 5, 14, 9, 30, milli)]
    for name in (clean, correct(source, "clean.wav")):
        assert struct.pack("<4sI16HI", b"auxi", 164, *clocks, 3_500_000_000) in name.read_bytes()
        assert measure(name)["frequency_hz"] == 3.5e9 and soundfile.info(name).frames == 60_000
    stored = measure(source)
    with pytest.warns(ModelWarning, match="measured at a frequency of 3.5e.09 Hz"):
        correct(with_auxi(7_100_000), "other.wav", using=stored)


def test_a_tuning_that_a_wav_cannot_state_is_not_made_up():
    xml = '<?xml version="1.0"?><SDR-XML-Root xml:lang="EN"/>'
    for text in (xml.encode(), xml.encode("utf-16-le")):
        assert measure(as_chunks(FMT, (b"auxi", text, len(text)), DATA))["frequency_hz"] is None
    name = written("gqrx_20240101_120000_5800000000_2400000_fc.raw", NOISE.astype("<c8"))
    with pytest.warns(ModelWarning, match="cannot state a tuning of 5800000000 Hz"):
        assert measure(correct(name, "clean.wav"))["frequency_hz"] is None


@pytest.mark.parametrize("has_auxi", [False, True])
@pytest.mark.parametrize("values", [INT16, PAIRS.astype("<f4")])
def test_a_player_that_starts_at_byte_44_gets_i_and_q_in_step(values, has_auxi):
    clean = correct(with_auxi(7_100_000, values) if has_auxi else as_wav(values), "clean.wav")
    samples = soundfile.read(clean, dtype=values.dtype.name)[0]
    start = clean.read_bytes().index(samples.tobytes())
    assert (start - 44) % (2 * values.itemsize) == 0
    assert start == (216 if has_auxi and values is INT16 else 44)


def test_a_wav_past_4_gb_is_read_and_written_whole(monkeypatch):
    # The lengths wrap sooner, so that the files can be small.
    monkeypatch.setattr("iqi_sionna.recordings.files.wav_files._WRAP", 2**16)
    name = as_chunks(FMT, (*DATA[:2], INT16.nbytes % 2**16), (b"LIST", b"INFO", 4))
    with pytest.warns(ModelWarning, match="passed the 4 GB"):
        clean = correct(name, "clean.wav")
    assert (soundfile.info(clean).format, soundfile.info(clean).frames) == ("RF64", 60_000)
    found = measure(clean)
    assert (found["samples"], found["warnings"], found["irr_db_high"]) == (60_000, [], None)


def test_a_signal_that_is_lost_in_integers_is_warned_of():
    with pytest.warns(ModelWarning, match="too weak for cs16"):
        correct(written("rx.npy", 1e-4 * NOISE), "clean.cs16")
    with pytest.warns(ModelWarning, match="too weak for cs16"):
        transmit("tx", blocks=16, raw_format="cs16", full_scale=4)


def test_transmit_keeps_within_a_radios_own_full_scale(capsys):
    transmit("tx", blocks=16)
    flags = ["--blocks", "16", "--format", "cs16", "--out", "blade", "--full-scale"]
    assert cli(capsys, "transmit", *flags, 2048)[::2] == (0, "")
    sent, floats = np.fromfile("blade.sigmf-data", "<i2"), np.fromfile("tx.sigmf-data", "<f4")
    np.testing.assert_allclose(sent, 2048 * floats, atol=0.501)
    assert "to 32768, got 40000" in cli(capsys, "transmit", *flags, 40_000)[2]
