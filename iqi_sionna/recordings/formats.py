"""Opening SigMF pairs and archives, NumPy files and raw samples. No file runs code."""

import json
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np

from iqi_sionna._support.checks import known_name, positive, whole
from iqi_sionna._support.limits import MAX_ARCHIVE_BYTES, MAX_RESULT_BYTES, MAX_RX_ANTENNAS
from iqi_sionna._support.text import decode_text, read_text
from iqi_sionna.recordings.recording import Recording

META, DATA = ".sigmf-meta", ".sigmf-data"
RAW_FORMATS = {"cf32": "<f4", "cs16": "<i2", "cs8": "i1", "cu8": "u1"}
# The names that GNU Radio, UHD and SigMF have for them.
_OTHER_NAMES = {
    "cfile": "cf32",
    "fc32": "cf32",
    "sc16": "cs16",
    "ci16": "cs16",
    "sc8": "cs8",
    "ci8": "cs8",
}
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
# Sample rates that differ by less are the same, but for the clocks.
RATE_TOLERANCE = 1e-4


@contextmanager
def open_recording(
    path: str | PathLike[str], raw_format: str | None = None, sample_rate: float | None = None
) -> Iterator[Recording]:
    """The recording at `path`. Within, every `ValueError` starts with its name."""
    path = Path(path)
    try:
        with ExitStack() as stack:
            recording = _opened(path, raw_format, stack)
            if sample_rate is not None:
                stated = recording.sample_rate or positive("sample_rate", sample_rate)
                if abs(sample_rate / stated - 1) > RATE_TOLERANCE:
                    raise ValueError(f"it states {stated:g} samples a second, not {sample_rate:g}")
                recording.sample_rate = stated
            if recording.count < 1:
                raise ValueError("it holds no samples")
            whole("its number of channels", recording.channels, 1, MAX_RX_ANTENNAS)
            yield recording
    except ValueError as error:
        raise ValueError(error if str(path) in str(error) else f"{path}: {error}") from None


def read_metadata(path: str | PathLike[str]) -> dict[str, Any]:
    """Those of a SigMF pair, named by either file or by their stem."""
    return _metadata(read_text(Path(f"{stem_of(path)}{META}"), MAX_RESULT_BYTES, "cp1252"))


def stem_of(path: str | PathLike[str]) -> str:
    """The name that a SigMF pair's two files share."""
    return re.sub(r"\.sigmf(-meta|-data)?$", "", str(path), flags=re.IGNORECASE)


def _opened(path: Path, raw_format: str | None, stack: ExitStack) -> Recording:
    name = path.name.lower()
    if raw_format is None and name.endswith(_ARCHIVES) and path.exists():
        return _archive(path, stack)
    is_stem = not path.is_file() and Path(f"{stem_of(path)}{META}").exists()
    if raw_format is None and (name.endswith((META, DATA)) or is_stem):
        return _pair(path, stack)
    file, size = _open(path, stack)
    if raw_format is None and name.endswith(".npy"):
        return _numpy(path, file, size)
    kind = (raw_format or path.suffix[1:]).strip().lower()
    kind = _OTHER_NAMES.get(kind, kind)
    if raw_format is None and kind not in RAW_FORMATS:
        raise ValueError(
            f"its name does not tell its format. Give --format: {', '.join(RAW_FORMATS)}"
        )
    component = np.dtype(RAW_FORMATS[known_name("format", kind, RAW_FORMATS)])
    return Recording(path.name, file, 0, size // (2 * component.itemsize), component)


def _open(path: Path, stack: ExitStack) -> tuple[IO[bytes], int]:
    try:
        if path.exists() and not path.is_file():
            raise ValueError(f"cannot read {path}: it is not a regular file")
        return stack.enter_context(path.open("rb")), path.stat().st_size
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None


def _metadata(text: str) -> dict[str, Any]:
    try:
        metadata = json.loads(text, parse_float=_number)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the metadata are not valid JSON: {error}") from None
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise ValueError("the metadata are not SigMF: they have no 'global' object")
    return metadata


def _number(text: str) -> float:
    # Some writers know only floats.
    return int(number) if (number := float(text)).is_integer() else number


def _pair(path: Path, stack: ExitStack) -> Recording:
    metadata, stem = read_metadata(path), stem_of(path)
    # SigMF lets the metadata name a file beside them.
    other = metadata["global"].get("core:dataset")
    data = Path(stem).with_name(Path(str(other)).name) if other else Path(stem + DATA)
    file, size = _open(data, stack)
    return _described(path, metadata, file, 0, size)


def _archive(path: Path, stack: ExitStack) -> Recording:
    try:
        archive: Any
        if path.name.lower().endswith(".zip"):
            archive = stack.enter_context(zipfile.ZipFile(path))
            sizes, extract = {x.filename: x.file_size for x in archive.infolist()}, archive.open
        else:
            archive = stack.enter_context(tarfile.open(path))  # noqa: SIM115
            sizes, extract = {x.name: x.size for x in archive if x.isfile()}, archive.extractfile
        # macOS adds a hidden companion to each file.
        names = [x for x in sizes if x.endswith(META) and not Path(x).name.startswith("._")]
        if len(names) != 1 or (data := stem_of(names[0]) + DATA) not in sizes:
            raise ValueError(
                f"it must hold one {META} file with its {DATA}: unpack it, and name one"
            )
        metadata = _metadata(decode_text(extract(names[0]).read(MAX_RESULT_BYTES), names[0]))
        if path.name.lower().endswith(".sigmf"):
            return _described(path, metadata, extract(data), 0, sizes[data])
        if sizes[data] > MAX_ARCHIVE_BYTES:
            raise ValueError(f"it unpacks to over {MAX_ARCHIVE_BYTES / 1e9:g} GB: unpack it first")
        # A compressed file cannot be read twice at any speed.
        file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(extract(data), file)
        return _described(path, metadata, file, 0, sizes[data])
    except (tarfile.TarError, zipfile.BadZipFile, EOFError) as error:
        raise ValueError(f"it is no SigMF archive, or is cut short: {error!s:.80}") from None


def _described(path: Path, metadata: Any, file: IO[bytes], offset: int, size: int) -> Recording:
    from sigmf.sigmffile import dtype_info

    fields, captures = metadata["global"], metadata.get("captures")
    datatype = str(fields.get("core:datatype")).strip().lower()
    if not re.fullmatch(r"[cr]([iu]8|(f32|f64|[iu]16|[iu]32)(_[lb]e)?|[iu]8_[lb]e)", datatype):
        raise ValueError(f"its core:datatype is not one of SigMF's: {datatype!r:.40}")
    if datatype.startswith("r"):
        raise ValueError(f"its samples are real ({datatype}), and I and Q are needed")
    captures = captures if isinstance(captures, list) else []
    headers = [each.get("core:header_bytes", 0) for each in captures if isinstance(each, dict)]
    if any(headers[1:]):
        raise ValueError("it has headers between its samples: convert it to a plain SigMF pair")
    offset += (header := whole("core:header_bytes", headers[0]) if headers else 0)
    size -= header + whole("core:trailing_bytes", fields.get("core:trailing_bytes", 0))
    component = dtype_info(datatype)["component_dtype"]
    channels = whole("core:num_channels", fields.get("core:num_channels", 1), 1)
    rate = fields.get("core:sample_rate")
    count = size // (2 * component.itemsize * channels)
    rate = None if rate is None else positive("core:sample_rate", rate)
    return Recording(path.name, file, offset, count, component, channels, rate)


def _numpy(path: Path, file: IO[bytes], size: int) -> Recording:
    try:
        header = np.lib.format
        is_first = header.read_magic(file) == (1, 0)
        read = header.read_array_header_1_0 if is_first else header.read_array_header_2_0
        shape, is_fortran, dtype = read(file)
    except ValueError:
        raise ValueError("it is not a NumPy .npy file") from None
    # From here on the last axis is the one that varies fastest.
    axes = [length for length in (shape[::-1] if is_fortran else shape) if length != 1]
    if dtype.kind == "c" and dtype.itemsize <= 16 and len(axes) <= 2:
        component = np.dtype(f"{dtype.byteorder}f{dtype.itemsize // 2}")
    elif dtype.kind in "fiu" and len(axes) == 2 and axes[1] == 2:
        component, axes = dtype, axes[:1]
    else:
        raise ValueError(
            f"it holds {dtype} {list(shape)}, but must hold complex samples, or I and Q as [n, 2]"
        )
    axes = [*axes, 1, 1][:2]
    if size - file.tell() < 2 * component.itemsize * axes[0] * axes[1]:
        raise ValueError("it is cut short")
    count, channels = (max(axes), min(axes)) if all(axes) else (0, 1)
    return Recording(
        path.name, file, file.tell(), count, component, channels, None, axes[0] < axes[1]
    )
