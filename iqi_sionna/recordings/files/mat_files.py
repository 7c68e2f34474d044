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
from iqi_sionna.recordings.files.recording import Recording, zero_and_scale

# SciPy reads a variable whole. As complex doubles, this many values take 1.1 GB.
MAX_VALUES = 2**26
# MATLAB's numeric classes, which NumPy knows by the same names.
_NUMBERS = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_WANTED = "complex samples, or I and Q as [n, 2]"


def open_mat(path: Path, file: IO[bytes], variable: str | None) -> Recording:
    """The `variable`, or else the only one that can be samples."""
    from scipy.io import matlab

    with _reading():
        is_hdf5 = matlab.matfile_version(file)[0] == 2
        listed = [] if is_hdf5 else matlab.whosmat(file)
    if is_hdf5:
        raise ValueError(
            "it is a MAT-file of version 7.3, which SciPy cannot read. In MATLAB, load it and "
            "save the samples again with save('rx.mat', 'rx', '-v7')"
        )
    arrays = {
        name: values
        for name, shape, kind in listed
        if variable in (None, name) and (values := _samples(file, name, shape, kind)) is not None
    }
    if len(arrays) != 1:
        shown = [
            printable(f"{name} ({kind} {list(shape)})")
            for name, shape, kind in listed
            if name in arrays or not arrays
        ]
        names = ", ".join(shown[:12]) + ", ..." * (len(shown) > 12) or "no variables"
        if arrays:
            raise ValueError(f"it holds several signals: {names}. Choose one with --variable")
        which = "no variable" if variable is None else f"no variable {variable!r}"
        raise ValueError(f"it has {which} with {_WANTED}. It holds {names}")
    (values,) = arrays.values()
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
    """A variable's I and Q as `[channel, sample, 2]`, or `None` if it is something else."""
    from scipy.io import loadmat

    *others, count = sorted(length for length in shape if length != 1) or [0]
    if kind not in _NUMBERS or len(others) > 1 or not math.prod(others) <= MAX_RX_ANTENNAS < count:
        return None
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(
            f"{printable(name)} has over {MAX_VALUES:,} values, which is the limit for a MAT-file. "
            "Write its I and Q in turn as 'single' with fwrite, to a .cf32 file"
        )
    with _reading():
        array = np.squeeze(loadmat(file, variable_names=[name])[name])
    if array.dtype.kind == "c":
        rows = np.atleast_2d(array if array.shape[-1] == count else array.T)
        return rows[..., None].view(rows.real.dtype)
    # MATLAB stores whole numbers in the smallest type that holds them.
    return array.astype(kind, copy=False)[None] if array.shape == (count, 2) else None
