"""WAV and RF64 files, whose two channels are I and Q."""

import struct
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from iqi_sionna._support.files import replacing
from iqi_sionna.recordings.recording import Recording

_COMPONENTS = {"PCM_U8": "u1", "PCM_16": "<i2", "FLOAT": "<f4", "DOUBLE": "<f8"}


def open_wav(path: Path, file: IO[bytes], size: int, stack: ExitStack) -> Recording:
    """Of `size` bytes, open as `file`."""
    import soundfile

    warnings = _check_chunks(file, size)
    try:
        sound = stack.enter_context(soundfile.SoundFile(path))
    except soundfile.LibsndfileError as error:
        raise ValueError(f"it is a damaged WAV file: {error.error_string}") from None
    if sound.channels != 2:
        raise ValueError(f"I and Q need 2 channels, and it has {sound.channels}")
    if not sound.subtype.startswith(("PCM", "FLOAT", "DOUBLE")):
        raise ValueError(f"its samples are compressed, as {sound.subtype}")
    component = np.dtype(_COMPONENTS.get(sound.subtype, "<i4"))

    def parts(start: int, length: int) -> Any:
        sound.seek(start)
        return sound.read(length, np.result_type(component, np.float32).name)[None]

    rate = float(sound.samplerate)
    return Recording(path.name, parts, sound.frames, component, 1, rate, {}, warnings, [path])


def write_wav(path: Path, samples: Iterable[Any], like: Recording, is_16_bit: bool) -> None:
    """One channel's pieces of 16-bit integers or floats."""
    import soundfile

    kind = "RF64" if like.count * (4 if is_16_bit else 8) > 4e9 else "WAV"
    layout = round(like.sample_rate or 0), 2, "PCM_16" if is_16_bit else "FLOAT"
    try:
        with (
            replacing(path) as file,
            soundfile.SoundFile(file.fileno(), "w", *layout, format=kind, closefd=False) as sound,
        ):
            for piece in samples:
                sound.write(piece.reshape(-1, 2))
    except soundfile.LibsndfileError as error:
        raise OSError(None, error.error_string, str(path)) from None


def _check_chunks(file: IO[bytes], size: int) -> list[str]:
    """libsndfile reads one data chunk, and says nothing of the samples beyond it."""
    place, long_length, has_data = 12, None, False
    while place + 8 <= size:
        file.seek(place)
        name, length, _, second = struct.unpack("<4sIQQ", file.read(24).ljust(24, b"\0"))
        if name == b"ds64":
            long_length = second
        if name == b"data" and has_data:
            raise ValueError(
                "its samples lie in several data chunks, as a KiwiSDR writes them with time "
                "stamps. Record without these, or join the chunks"
            )
        if name == b"data":
            has_data, length = True, length if long_length is None else long_length
            if place + 8 + length > size:
                return ["it is shorter than its header says. What is there was read"]
        elif not (name.isascii() and name.decode().isprintable() and place + 8 + length <= size):
            # Some programs append a tag, which is no chunk.
            if has_data and size - place > 1024:
                raise ValueError(
                    f"{size - place} bytes follow the samples that its header counts, as when a "
                    "recorder is stopped short or passes 4 GB. Mend it: sox --ignore-length IN OUT"
                )
            break
        place += 8 + length + length % 2
    return []
