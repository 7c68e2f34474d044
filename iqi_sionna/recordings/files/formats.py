"""Opening a recording by its header or its name. No file runs code."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np

from iqi_sionna._support.checks import known_name, positive, whole
from iqi_sionna._support.limits import MAX_RX_ANTENNAS
from iqi_sionna.recordings.files.mat_files import open_mat
from iqi_sionna.recordings.files.recording import Recording, open_file, raw_parts
from iqi_sionna.recordings.files.sigmf_files import (
    ARCHIVES,
    DATA,
    META,
    open_archive,
    open_pair,
    stem_of,
)
from iqi_sionna.recordings.files.sigmf_files import read_metadata as read_metadata
from iqi_sionna.recordings.files.wav_files import open_wav

Source = str | PathLike[str]
RAW_FORMATS = {"cf32": "<f4", "cs16": "<i2", "cs8": "i1", "cu8": "u1", "cu16": "<u2"}
# The names that GNU Radio, UHD, SigMF and Universal Radio Hacker have for them. The last counts
# the bits of I and Q together.
_OTHER_NAMES = {
    "cf32": "cfile fc32 complex",
    "cs16": "sc16 ci16 complex32s",
    "cs8": "sc8 ci8 complex16s",
    "cu8": "complex16u",
    "cu16": "complex32u",
}
RAW_NAMES = {name: kind for kind, names in _OTHER_NAMES.items() for name in (kind, *names.split())}
# gqrx names a file by its date, time, frequency and sample rate.
_GQRX = re.compile(r"gqrx_\d+_\d+_(\d{1,12})_(\d{1,12})_fc\b.*\.raw$")
# Sample rates that differ by less are the same, but for the clocks.
RATE_TOLERANCE = 1e-4


@contextmanager
def open_recording(
    paths: Source | Sequence[Source],
    raw_format: str | None = None,
    sample_rate: float | None = None,
    variable: str | None = None,
) -> Iterator[Recording]:
    """Open the recording in a file, or in one for each channel. Within, a `ValueError` names it."""
    files = [Path(paths)] if isinstance(paths, str | PathLike) else [*map(Path, paths)]
    whole("the number of files", len(files), 1, MAX_RX_ANTENNAS)
    if raw_format is not None:
        raw_format = RAW_NAMES.get(raw_format.strip().lower()) or known_name(
            "format", raw_format, RAW_FORMATS
        )
    rate = None if sample_rate is None else positive("sample_rate", sample_rate)
    with ExitStack() as stack:
        opened = []
        for path in files:
            with _naming(str(path)):
                each = _opened(path, raw_format, variable, stack)
                opened.append(each)
                if rate and differ(each.sample_rate, rate):
                    raise ValueError(
                        f"it states {each.sample_rate:g} samples a second, not {rate:g}"
                    )
                rate = each.sample_rate or rate
                if each.count < 1:
                    raise ValueError("it holds no samples")
        with _naming(" + ".join(map(str, files))):
            recording = replace(
                opened[0] if len(opened) == 1 else _joined(opened), sample_rate=rate
            )
            whole("its number of channels", recording.channels, 1, MAX_RX_ANTENNAS)
            yield recording


def differ(first: float | None, second: float | None) -> bool:
    """Tell whether two rates or frequencies are both known, and not the same."""
    return bool(first and second and abs(first / second - 1) > RATE_TOLERANCE)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(error if name in str(error) else f"{name}: {error}") from None


def _joined(recordings: list[Recording]) -> Recording:
    counts = [each.count for each in recordings]
    warnings = [f"{each.name}: {warning}" for each in recordings for warning in each.warnings]
    if min(counts) < max(counts):
        warnings.append(
            f"the files hold from {min(counts)} to {max(counts)} samples. They were taken to start "
            "together, and cut to the shortest"
        )
    return replace(
        recordings[0],
        name=" + ".join(each.name for each in recordings),
        parts=lambda *stretch: np.concatenate([each.parts(*stretch) for each in recordings]),
        count=min(counts),
        channels=sum(each.channels for each in recordings),
        warnings=warnings,
    )


def _opened(
    path: Path, raw_format: str | None, variable: str | None, stack: ExitStack
) -> Recording:
    name, suffix = path.name.lower(), path.suffix[1:].lower()
    is_mat = suffix == "mat" or (path.is_file() and open_file(path, stack)[0].read(7) == b"MATLAB ")
    if variable is not None and not is_mat:
        raise ValueError("it is no MAT-file, so it has no variables: leave out --variable")
    if raw_format and name.endswith(DATA) and not is_mat:
        # The samples can be read without their metadata, and against them.
        found = _raw(path, raw_format, stack)
        with suppress(ValueError):
            stated = open_pair(path, stack)
            if stated.component == found.component:
                return stated
            found.warnings.append(_overruled("metadata say", _kind(stated), raw_format))
        return found
    if is_mat:
        found = open_mat(path, open_file(path, stack)[0], variable)
    elif name.endswith(tuple(ARCHIVES)) and path.exists():
        found = open_archive(path, stack)
    elif name.endswith((META, DATA)) or (
        not path.is_file() and Path(stem_of(path) + META).exists()
    ):
        found = open_pair(path, stack)
    else:
        file, size = open_file(path, stack)
        start = file.read(12)
        if start.startswith(b"\x93NUMPY"):
            found = _numpy(path, file)
        elif start[:4] in (b"RIFF", b"RIFX", b"RF64") and start[8:] == b"WAVE":
            found = open_wav(path, file, size, stack)
        elif suffix in ("npy", "wav") and not raw_format:
            raise ValueError(f"it is no .{suffix} file: it lacks the header. Give --format if raw")
        else:
            return _raw(path, raw_format, stack)
    if suffix in RAW_NAMES and path.is_file():
        found.warnings.append("its name says raw samples, but it was read as its header says")
    if raw_format and raw_format != _kind(found):
        raise ValueError(f"its header says {_kind(found)}, not {raw_format}: leave out --format")
    return found


def _kind(recording: Recording) -> str:
    kinds = (kind for kind, component in RAW_FORMATS.items() if recording.component == component)
    return next(kinds, f"pairs of {recording.component}")


def _overruled(source: str, stated: str, given: str) -> str:
    return (
        f"its {source} {stated}, but it was read as {given}. If that is wrong, so is every figure"
    )


def _raw(path: Path, raw_format: str | None, stack: ExitStack) -> Recording:
    suffix, gqrx = path.suffix[1:].lower(), _GQRX.search(path.name.lower())
    named = "cf32" if gqrx else RAW_NAMES.get(suffix)
    if not (raw_format or named or suffix == "raw"):
        raise ValueError(
            f"its name does not tell its format. Give --format: {', '.join(RAW_FORMATS)}"
        )
    kind, (file, size) = raw_format or named or "cf32", open_file(path, stack)
    component = np.dtype(RAW_FORMATS[kind])
    count = size // (2 * component.itemsize)
    found = Recording(path.name, raw_parts(file, 0, component), count, component, paths=[path])
    if named and named != kind:
        found.warnings.append(_overruled("name says", named, kind))
    elif not (named or raw_format):
        found.warnings.append("it was read as cf32, like gqrx's .raw files. If not, give --format")
    if gqrx:
        found.sample_rate = float(gqrx[2]) or None
        found.metadata = {"captures": [{"core:sample_start": 0, "core:frequency": int(gqrx[1])}]}
    return found


def _numpy(path: Path, file: IO[bytes]) -> Recording:
    wanted = "must hold complex samples, or I and Q as [n, 2]"
    try:
        # Only for the header: mapped samples would stay in memory once they were read.
        array: Any = np.load(path, mmap_mode="r")
    except (ValueError, EOFError):
        raise ValueError(f"it is cut short or holds no numbers, but {wanted}") from None
    # From here on the last axis is the one that varies fastest.
    dtype, shape = array.dtype, array.shape if array.flags.c_contiguous else array.shape[::-1]
    axes = [length for length in shape if length != 1]
    if dtype.kind == "c" and dtype.itemsize <= 16 and len(axes) <= 2:
        component = array.real.dtype
    elif dtype.kind in "fiu" and len(axes) == 2 and axes[1] == 2:
        component, axes = dtype, axes[:1]
    else:
        raise ValueError(f"it holds {dtype} {list(array.shape)}, but {wanted}")
    axes = [*axes, 1, 1][:2]
    count, channels = (max(axes), min(axes)) if all(axes) else (0, 1)
    if channels > MAX_RX_ANTENNAS:
        raise ValueError(
            f"it holds a matrix {list(array.shape)}, and at most {MAX_RX_ANTENNAS} channels are "
            "read. If its rows are buffers of one channel, save its ravel()"
        )
    plane = count if axes[0] < axes[1] else 0
    parts = raw_parts(file, array.offset, component, channels, plane)
    return Recording(path.name, parts, count, component, channels, paths=[path])
