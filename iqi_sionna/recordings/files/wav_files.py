"""WAV files of either byte order and RF64 files, whose two channels are I and Q."""

import io
import re
import struct
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from iqi_sionna._support.files import replacing
from iqi_sionna._support.warnings import warn
from iqi_sionna.recordings.files.recording import Recording

_COMPONENTS = {"PCM_U8": "u1", "PCM_16": "<i2", "FLOAT": "<f4", "DOUBLE": "<f8"}
# SpectraVue's `auxi` chunk: the start and the end as Windows' SYSTEMTIME, the tuning and the rate.
_AUXI, _AUXI_BYTES = struct.Struct("<16s16sII"), 164
# Up to this many bytes after the last chunk are a tag that a program appended, and no samples.
_TAG_BYTES = 1024
# A longer tag is known by its start: ID3 of version 2 or 1, APE, or Lyrics3.
_TAG = re.compile(rb"ID3[\2-\4]\0|TAG|APETAGEX|LYRICSBEGIN")
# Where the 32 bits of a length or a frequency wrap.
_WRAP = 2**32


class _Chunks(NamedTuple):
    # The first byte of the samples, and how many bytes they have.
    start: int
    length: int
    auxi: bytes
    warnings: list[str]


class _Samples(io.RawIOBase):
    """The samples' bytes as a file of their own, since libsndfile would trust the header."""

    def __init__(self, file: IO[bytes], chunks: _Chunks) -> None:
        self._file, self._chunks = file, chunks
        self.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        start, length = self._chunks[:2]
        return self._file.seek((start, self._file.tell(), start + length)[whence] + offset) - start

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)  # type: ignore[attr-defined]


def open_wav(path: Path, file: IO[bytes], size: int, stack: ExitStack) -> Recording:
    """Open the WAV file of `size` bytes, which is open as `file`."""
    import soundfile

    file.seek(0)
    is_big_endian = file.read(4) == b"RIFX"
    chunks = _chunks(file, size, ">" if is_big_endian else "<")
    try:
        sound = stack.enter_context(soundfile.SoundFile(path))
    except soundfile.LibsndfileError as error:
        raise ValueError(f"it is a damaged WAV file: {error.error_string}") from None
    if sound.channels != 2:
        raise ValueError(f"I and Q need 2 channels, and it has {sound.channels}")
    if not sound.subtype.startswith(("PCM", "FLOAT", "DOUBLE")):
        raise ValueError(f"its samples are compressed, as {sound.subtype}")
    if chunks.warnings:
        layout = sound.samplerate, 2, sound.subtype, "BIG" if is_big_endian else "LITTLE", "RAW"
        sound = stack.enter_context(soundfile.SoundFile(_Samples(file, chunks), "r", *layout))
    component = np.dtype(_COMPONENTS.get(sound.subtype, "<i4"))

    def parts(start: int, length: int) -> Any:
        sound.seek(start)
        return sound.read(length, np.result_type(component, np.float32).name)[None]

    rate, metadata = float(sound.samplerate), {"captures": [_capture(chunks.auxi)]}
    return Recording(
        path.name, parts, sound.frames, component, 1, rate, metadata, chunks.warnings, [path]
    )


def write_wav(path: Path, samples: Iterable[Any], like: Recording, is_16_bit: bool) -> None:
    """Write one channel's pieces of 16-bit integers or floats.

    libsndfile has no `auxi`, and puts chunks before floats. SDR++ plays all that follows byte 44.
    """
    width, rate = 4 if is_16_bit else 8, round(like.sample_rate or 0)
    length, auxi = like.count * width, _auxi(like, rate)
    fields = 1 if is_16_bit else 3, 2, rate, rate * width, width, 4 * width
    # Programs look for `auxi` before the samples, but there it would put floats out of step.
    before, after = (auxi, b"") if is_16_bit else (b"", auxi)
    before = _chunk(b"fmt ", struct.pack("<HHIIHH", *fields)) + before
    total, kind = 12 + len(before) + length + len(after), b"RIFF"
    if total >= _WRAP:
        before = _chunk(b"ds64", struct.pack("<QQQI", total + 36, length, like.count, 0)) + before
        kind, total, length = b"RF64", _WRAP - 1, _WRAP - 1
    with replacing(path) as file:
        file.write(struct.pack("<4sI4s", kind, total, b"WAVE") + before)
        file.write(struct.pack("<4sI", b"data", length))
        file.writelines(samples)
        file.write(after)


def _chunk(name: bytes, contents: bytes) -> bytes:
    return struct.pack("<4sI", name, len(contents)) + contents


def _capture(auxi: bytes) -> dict[str, Any]:
    """Return what an `auxi` chunk states, in SigMF's terms."""
    capture: dict[str, Any] = {"core:sample_start": 0}
    start, _, hz, _ = _AUXI.unpack(auxi.ljust(_AUXI.size, b"\0"))
    year, month, _, day, hour, minute, second, milli = struct.unpack("<8H", start)
    # Some programs put XML in a chunk of this name.
    if month > 12:
        return capture
    with suppress(ValueError):
        time = datetime(year, month, day, hour, minute, second, 1000 * milli)
        capture["core:datetime"] = f"{time.isoformat(timespec='milliseconds')}Z"
    return capture | ({"core:frequency": hz} if hz else {})


def _auxi(like: Recording, rate: int) -> bytes:
    """Return the chunk with a recording's first tuning and its time, if it has either."""
    hz, times = round(like.tuning() or 0), [b"", b""]
    if not 0 <= hz < _WRAP:
        warn(f"a WAV file cannot state a tuning of {hz} Hz: write SigMF to keep it")
        hz = 0
    with suppress(LookupError, TypeError, ValueError, OverflowError):
        start = datetime.fromisoformat(like.metadata["captures"][0]["core:datetime"])
        start = start.astimezone(UTC) if start.tzinfo else start
        times = [_system_time(start + timedelta(seconds=s)) for s in (0, like.count / rate)]
    if not (hz or times[0]):
        return b""
    return _chunk(b"auxi", _AUXI.pack(*times, hz, rate).ljust(_AUXI_BYTES, b"\0"))


def _system_time(time: datetime) -> bytes:
    date = time.year, time.month, time.isoweekday() % 7, time.day
    return struct.pack("<8H", *date, time.hour, time.minute, time.second, time.microsecond // 1000)


def _chunks(file: IO[bytes], size: int, byte_order: str) -> _Chunks:
    """Find the samples. libsndfile reads one data chunk, and says nothing of those beyond it."""
    place, long_length, start, length, auxi, fault = 12, None, 0, 0, b"", ""
    while place + 8 <= size:
        file.seek(place)
        head = file.read(48).ljust(48, b"\0")
        name, stated, body = struct.unpack(f"{byte_order}4sI40s", head)
        place += 8
        if name == b"data" and start:
            raise ValueError(
                "its samples lie in several data chunks, as a KiwiSDR writes them with time "
                "stamps. Record without these, or join the chunks"
            )
        if name == b"data":
            start, length = place, stated if long_length is None else long_length
            wraps = (size - start - length) // _WRAP
            if start + length > size:
                length, fault = size - start, "it is shorter than its header says"
            elif wraps:
                length, fault = length + wraps * _WRAP, "it has passed the 4 GB of a WAV header"
            stated = length
        elif not (name.isascii() and name.decode().isprintable() and place + stated <= size):
            if start and size - place > _TAG_BYTES and not _TAG.match(head):
                length = size - start
                fault = "it is longer than its header says, as when a recorder is stopped short"
            break
        elif name == b"ds64":
            long_length = int.from_bytes(body[8:16], "little")
        elif name == b"auxi":
            auxi = body[:stated]
        place += stated + stated % 2
    return _Chunks(start, length, auxi, [f"{fault}. What is there was read"] if fault else [])
