"""MATLAB's `.mat` files, up to version 7."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from iqi_sionna._support.limits import MAX_RX_ANTENNAS
from iqi_sionna._support.text import printable
from iqi_sionna.estimation.circularity import MIN_SAMPLES
from iqi_sionna.recordings.files.recording import Recording, zero_and_scale

# SciPy reads a variable whole. As complex doubles, this many values take 1.1 GB.
MAX_VALUES = 2**26
# MATLAB's numeric classes, which NumPy knows by the same names.
_NUMBERS = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_WANTED = "complex samples, or I and Q as [n, 2]"


def open_mat(path: Path, file: IO[bytes], variable: str | None) -> Recording:
    """Open the `variable`, or else the only one that can be samples."""
    from scipy.io import matlab

    with _reading():
        is_hdf5 = matlab.matfile_version(file)[0] == 2
        listed = [] if is_hdf5 else matlab.whosmat(file)
    if is_hdf5:
        raise ValueError(
            "it is a MAT-file of version 7.3, which SciPy cannot read. In MATLAB, load it and "
            "save the samples again with save('rx.mat', 'rx', '-v7')"
        )
    chosen = {
        name: _samples(file, name, shape, kind)
        for name, shape, kind in listed
        if variable in (None, name)
    }
    arrays = {name: values for name, values in chosen.items() if values is not None}
    if len(arrays) != 1:
        shown = [
            printable(f"{name} ({kind} {list(shape)})")
            for name, shape, kind in listed
            if name in arrays or not arrays
        ]
        names = ", ".join(shown if len(shown) <= 12 else [*shown[:12], "..."]) or "no variables"
        if arrays:
            raise ValueError(f"it holds several signals: {names}. Choose one with --variable")
        which = "no variable" if variable is None else f"no variable {variable!r}"
        raise ValueError(f"it has {which} with {_WANTED}. It holds {names}")
    ((name, values),) = arrays.items()
    if values.ndim > 3 or len(values) > MAX_RX_ANTENNAS:
        # Nothing tells whether its columns or its rows follow each other in time.
        name, shape = printable(name), next(each[1] for each in listed if each[0] == name)
        raise ValueError(
            f"{name} is a complex matrix {list(shape)}, and at most {MAX_RX_ANTENNAS} channels are "
            f"read. If each column is a buffer of one channel, join them with {name} = {name}(:) "
            "and save that"
        )
    zero, scale = zero_and_scale(values.dtype)

    def parts(start: int, length: int) -> Any:
        piece = values[:, start : start + length].astype(np.result_type(values, np.float32))
        return (piece - zero) / scale

    return Recording(path.name, parts, values.shape[1], values.dtype, len(values), paths=[path])


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    # SciPy's reader fails in many ways on a damaged file.
    except Exception as error:
        raise ValueError(
            f"it is damaged, cut short or no MAT-file ({printable(str(error)[:60])}). "
            "In MATLAB or Octave, save it with -v7"
        ) from None


def _samples(file: IO[bytes], name: str, shape: tuple[int, ...], kind: str) -> Any:
    """Return a variable's I and Q as `[channel, sample, 2]`, or `None` if it is no signal."""
    from scipy.io import loadmat

    *others, count = sorted(length for length in shape if length != 1) or [0]
    is_channels = len(others) <= 1 and math.prod(others) <= MAX_RX_ANTENNAS < count
    if kind not in _NUMBERS or not (is_channels or math.prod(shape) >= MIN_SAMPLES):
        return None
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(
            f"{printable(name)} has over {MAX_VALUES:,} values, which is the limit for a MAT-file. "
            "Write its I and Q in turn as 'single' with fwrite, to a .cf32 file"
        )
    with _reading():
        array = np.squeeze(loadmat(file, variable_names=[name])[name])
    # SciPy gives complex integers as floats, and MATLAB stores whole numbers in the smallest type
    # that holds them. Only the variable's class tells its full scale.
    if array.dtype.kind == "c":
        rows = np.atleast_2d(array if array.shape[-1] == count else array.T)
        return rows[..., None].view(rows.real.dtype).astype(kind, copy=False)
    return array.astype(kind, copy=False)[None] if array.shape == (count, 2) else None
