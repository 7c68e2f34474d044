"""SigMF pairs and archives."""

import gzip
import hashlib
import json
import lzma
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

from iqi_sionna._support.checks import positive, whole
from iqi_sionna._support.files import replacing, write_atomically
from iqi_sionna._support.limits import MAX_ARCHIVE_BYTES, MAX_RESULT_BYTES
from iqi_sionna._support.text import decode_text, read_text
from iqi_sionna.recordings.files.recording import Recording, open_file, raw_parts

META, DATA = ".sigmf-meta", ".sigmf-data"
# With the names that `shutil` has for them.
ARCHIVES = {".sigmf": "tar", ".sigmf.gz": "gztar", ".sigmf.xz": "xztar", ".sigmf.zip": "zip"}
_DAMAGE = tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, zlib.error
# They describe the bytes of one file, and not its samples.
_LAYOUT = ("core:dataset", "core:header_bytes", "core:trailing_bytes")


def read_metadata(path: str | PathLike[str]) -> dict[str, Any]:
    """Read the metadata of a SigMF pair, named by either file or by their stem."""
    return _metadata(read_text(Path(f"{stem_of(path)}{META}"), MAX_RESULT_BYTES))


def stem_of(path: str | PathLike[str]) -> str:
    """Return the name that a SigMF pair's two files share."""
    return re.sub(r"\.sigmf(-meta|-data)?$", "", str(path), flags=re.IGNORECASE)


def write_pair(
    name: Path, values: Iterable[Any], datatype: str, channels: int, metadata: Mapping[str, Any]
) -> Path:
    """Write pieces of `values` and then their metadata, whose path is returned."""
    from sigmf import __specification__

    def kept(fields: Mapping[str, Any]) -> dict[str, Any]:
        return {key: x for key, x in fields.items() if key not in _LAYOUT and x is not None}

    digest, meta = hashlib.sha512(), Path(stem_of(name) + META)
    with replacing(Path(stem_of(name) + DATA)) as file:
        for piece in values:
            digest.update(piece)
            file.write(piece)
    fields = {"core:offset": 0, "core:version": __specification__, **kept(metadata["global"])}
    fields |= {"core:datatype": datatype, "core:num_channels": channels}
    described = {
        "global": dict(sorted({**fields, "core:sha512": digest.hexdigest()}.items())),
        "captures": [*map(kept, metadata.get("captures") or [{"core:sample_start": 0}])],
        "annotations": metadata.get("annotations", []),
    }
    write_atomically(meta, f"{json.dumps(described, indent=4)}\n".encode())
    return meta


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
    number = float(text)
    return int(number) if number.is_integer() else number


def open_pair(path: Path, stack: ExitStack) -> Recording:
    """Open the pair that is named by either file or by their stem."""
    metadata, stem = read_metadata(path), stem_of(path)
    # SigMF lets the metadata name a file beside them.
    other = metadata["global"].get("core:dataset")
    data = Path(stem).with_name(Path(str(other)).name) if other else Path(stem + DATA)
    return _described(path.name, [Path(stem + META), data], metadata, *open_file(data, stack))


def open_archive(path: Path, stack: ExitStack) -> Recording:
    """Open an archive that holds one recording."""
    packed, _ = open_file(path, stack)
    try:
        archive: Any
        if path.name.lower().endswith(".zip"):
            archive = stack.enter_context(zipfile.ZipFile(packed))
            sizes, extract = {x.filename: x.file_size for x in archive.infolist()}, archive.open
        else:
            archive = stack.enter_context(tarfile.open(fileobj=packed))  # noqa: SIM115
            sizes, extract = {x.name: x.size for x in archive if x.isfile()}, archive.extractfile
            # A compressed stream's checksum is at its very end.
            while archive.fileobj.read(2**20):
                pass
        # macOS adds a hidden companion to each file.
        names = [x for x in sizes if x.endswith(META) and not Path(x).name.startswith("._")]
        if len(names) != 1 or stem_of(names[0]) + DATA not in sizes:
            raise ValueError(
                f"it must hold one {META} file with its {DATA}: unpack it, and name one"
            )
        data = stem_of(names[0]) + DATA
        metadata = _metadata(decode_text(extract(names[0]).read(MAX_RESULT_BYTES), names[0]))
        if path.name.lower().endswith(".sigmf"):
            return _described(path.name, [path], metadata, extract(data), sizes[data])
        if sizes[data] > MAX_ARCHIVE_BYTES:
            raise ValueError(f"it unpacks to over {MAX_ARCHIVE_BYTES / 1e9:g} GB: unpack it first")
        # A compressed file cannot be read twice at any speed.
        file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(extract(data), file)
        return _described(path.name, [path], metadata, file, sizes[data])
    except (*_DAMAGE, EOFError, RuntimeError) as error:
        cause = str(error).splitlines()[0][:80].rstrip(":") if str(error) else "it ends early"
        raise ValueError(f"it is damaged, cut short or no SigMF archive: {cause}") from None


def _described(name: str, paths: list[Path], metadata: Any, file: Any, size: int) -> Recording:
    from sigmf.sigmffile import dtype_info

    fields, captures = metadata["global"], metadata.get("captures")
    datatype = str(fields.get("core:datatype")).strip().lower()
    if not re.fullmatch(r"[cr]([iu]8|(f32|f64|[iu]16|[iu]32)(_[lb]e)?|[iu]8_[lb]e)", datatype):
        raise ValueError(f"its core:datatype is not one of SigMF's: {datatype!r:.40}")
    if datatype.startswith("r"):
        raise ValueError(f"its samples are real ({datatype}), and I and Q are needed")
    captures = [x for x in captures if isinstance(x, dict)] if isinstance(captures, list) else []
    headers = [each.get("core:header_bytes", 0) for each in captures]
    if any(headers[1:]):
        raise ValueError("it has headers between its samples: convert it to a plain SigMF pair")
    header = whole("core:header_bytes", headers[0]) if headers else 0
    size -= header + whole("core:trailing_bytes", fields.get("core:trailing_bytes", 0))
    component = dtype_info(datatype)["component_dtype"]
    channels = whole("core:num_channels", fields.get("core:num_channels", 1), 1)
    whole("core:offset", fields.get("core:offset") or 0)
    rate = fields.get("core:sample_rate")
    count = size // (2 * component.itemsize * channels)
    rate = None if rate is None else positive("core:sample_rate", rate)
    warnings, stated = [], fields.get("core:sha512")
    if stated:
        file.seek(0)
        if hashlib.file_digest(file, "sha512").hexdigest() != str(stated).strip().lower():
            warnings.append("it does not match its core:sha512, so it is damaged or was changed")
    parts, metadata = (
        raw_parts(file, header, component, channels),
        metadata | {"captures": captures},
    )
    return Recording(name, parts, count, component, channels, rate, metadata, warnings, paths)
