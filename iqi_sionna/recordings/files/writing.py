"""Writing samples, whole or not at all, in the format that a file's name tells."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from iqi_sionna._support.files import replacing
from iqi_sionna._support.warnings import warn
from iqi_sionna.estimation.circularity import Samples
from iqi_sionna.recordings.files.formats import RAW_FORMATS, RAW_NAMES
from iqi_sionna.recordings.files.recording import Recording, zero_and_scale
from iqi_sionna.recordings.files.sigmf_files import ARCHIVES, DATA, META, stem_of, write_pair
from iqi_sionna.recordings.files.wav_files import write_wav

# A signal is lost in integers if its power is under this many times that of their rounding.
LEAST_SNR = 100


def encoded(pieces: Iterable[Samples], kind: str, dither: bool = False) -> Iterator[Any]:
    """Yield pieces `[channel, sample]` as interleaved values of a raw format."""
    component, rng, clipped = np.dtype(RAW_FORMATS[kind]), np.random.default_rng(0), 0
    (zero, scale), signal, rounding = zero_and_scale(component), 0.0, 0.0
    for piece in pieces:
        values = np.ascontiguousarray(piece.T).view(piece.real.dtype)
        if component.kind != "f":
            noise = rng.random(values.shape) - 0.5 if dither else 0
            exact, limits = values * scale, np.iinfo(component)
            values = np.rint(exact + zero + noise)
            # A prime stride sees every channel's I and Q, and costs next to nothing.
            some, stored = exact.ravel()[::17].astype(float), values.ravel()[::17] - zero
            signal, rounding = signal + np.sum(some**2), rounding + np.sum((stored - some) ** 2)
            clipped += int(np.count_nonzero((values < limits.min) | (values > limits.max)))
            values = values.clip(limits.min, limits.max)
        yield values.astype(component, copy=False)
    if clipped:
        warn(f"{clipped} values were clipped at the full scale of {kind}: write cf32")
    if signal < LEAST_SNR * rounding:
        warn(
            f"the signal is too weak for {kind}, and is lost in its rounding: what is left has an "
            f"SNR of {10 * np.log10(signal / rounding + 1e-30):.0f} dB. Write cf32"
        )


def files_to_write(out: Path, like: Recording) -> list[Path]:
    """Return the files that `out` stands for, if its format can hold a recording like this one."""
    name, suffix = out.name.lower(), out.suffix[1:].lower()
    if name.endswith((META, DATA)):
        return [Path(stem_of(out) + each) for each in (META, DATA)]
    if not name.endswith((".npy", *ARCHIVES)):
        if suffix not in (*RAW_NAMES, "raw", "wav"):
            known = ", .".join([*RAW_FORMATS, "npy", "wav", "sigmf", "sigmf-meta"])
            raise ValueError(f"the name {out} does not tell a format. End it with .{known}")
        if like.channels > 1:
            raise ValueError(f"{out} holds one channel: give --channel, or write SigMF or .npy")
        if suffix == "wav" and not 1 <= (like.sample_rate or 0) < 2**29:
            raise ValueError(
                f"{out} must state a sample rate, of under 536 MHz: give --sample-rate"
            )
    return [out]


def write_recording(out: Path, pieces: Iterable[Samples], like: Recording) -> None:
    """Write the pieces with the length, rate and metadata of `like`.

    Integers are dithered: plain rounding would undo a correction of less than half a level.
    """
    name, suffix = out.name.lower(), out.suffix[1:].lower()
    archive = next((ARCHIVES[each] for each in ARCHIVES if name.endswith(each)), None)
    if archive:
        with tempfile.TemporaryDirectory(prefix=".", dir=out.parent) as folder:
            stem = out.name[: name.rindex(".sigmf")] or "recording"
            Path(folder, stem).mkdir()
            write_recording(Path(folder, stem, stem + META), pieces, like)
            packed = shutil.make_archive(str(Path(folder, stem)), archive, folder, stem)
            Path(packed).replace(out)
    elif name.endswith((META, DATA)):
        fields = {**like.metadata.get("global", {}), "core:sample_rate": like.sample_rate}
        metadata = {**like.metadata, "global": fields}
        write_pair(out, encoded(pieces, "cf32"), "cf32_le", like.channels, metadata)
    elif suffix == "wav":
        kind = "cs16" if like.component.itemsize <= 2 else "cf32"
        write_wav(out, encoded(pieces, kind, dither=True), like, kind == "cs16")
    else:
        with replacing(out) as file:
            if suffix == "npy":
                # Interleaved channels are `[channel, sample]` in Fortran's order.
                shape = (like.channels, like.count) if like.channels > 1 else (like.count,)
                header = {"descr": "<c8", "fortran_order": like.channels > 1, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
            file.writelines(encoded(pieces, RAW_NAMES.get(suffix, "cf32"), dither=True))
