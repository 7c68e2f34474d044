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
from radio import (
    RX,
    cli,
    mixed,
    written,
)
from scipy.io import wavfile
from support import complex_normal

from iqi_sionna import Imbalance, ModelWarning
from iqi_sionna.recordings import measure
from iqi_sionna.recordings.formats import open_recording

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


def as_24_bits():
    soundfile.write("rx.wav", PAIRS, 2_400_000, "PCM_24")
    return "rx.wav"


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
    "wav with more chunks": lambda: as_chunks(
        FMT, (b"auxi", bytes(164), 164), DATA, (b"LIST", b"INFO", 4)
    ),
    "wav as RF64": lambda: as_chunks(DS64, FMT, (*DATA[:2], 2**32 - 1), riff=b"RF64"),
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
        (lambda: as_sigmf(INT16.tobytes(), "ci16_le", **{"core:sha512": "0"}), None, "sha512"),
    ],
)
def test_a_doubtful_file_is_read_with_a_warning(make, raw_format, message):
    with pytest.warns(ModelWarning, match=message):
        found = measure(make(), raw_format=raw_format)
    assert len(found["warnings"]) == 1 and found["irr_db"] == pytest.approx(16, abs=0.3)


def test_a_format_may_agree_with_a_header_but_not_contradict_it():
    assert measure(as_wav(INT16), raw_format="sc16")["warnings"] == []
    for name in (as_wav(INT16), written("rx.npy", NOISE), as_archive("rx.sigmf")):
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


def test_two_tunings_are_told_apart_by_start_and_count():
    name = as_sigmf(np.r_[NOISE, 1j * NOISE].tobytes(), "cf64_le")
    meta = json.loads(Path(name).read_text("utf-8-sig"))
    tunings = {0: 433e6, 60_000: 868e6}
    meta["captures"] = [{"core:sample_start": n, "core:frequency": f} for n, f in tunings.items()]
    Path(name).write_text(json.dumps(meta))
    assert "868 MHz from sample 60000" in measure(name)["warnings"][0]
    first, second = measure(name, count=60_000), measure(name, start=60_000)
    assert first["warnings"] == second["warnings"] == [] and second["frequency_hz"] == 868e6
    assert second["gamma_r"] == pytest.approx(-np.array(first["gamma_r"]), abs=1e-4)
    with pytest.raises(ValueError, match="count must be from 1 to 60000"):
        measure(name, start=60_000, count=60_001)
