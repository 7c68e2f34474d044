"""Writing a file whole or not at all."""

import filecmp
import os
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


def write_atomically(path: Path, data: bytes | Iterable[bytes]) -> None:
    """Leave `path` with either its old contents or all of `data`, whatever happens."""
    with replacing(path) as file:
        file.writelines([data] if isinstance(data, bytes) else data)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Give a file that takes the place of `path` once it is complete."""
    draft = path.with_name(f".{path.name}.part")
    try:
        # What is left under this name may be a link to another file, so it is never opened.
        draft.unlink(missing_ok=True)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def drafting(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Give a folder whose files move into `folder` once all are complete.

    Without `overwrite`, none moves if one would replace a file with other contents.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".part", ".", folder) as drafts:
        yield Path(drafts)
        moves = {draft: folder / draft.name for draft in sorted(Path(drafts).iterdir())}
        for draft, path in moves.items():
            if path.is_dir():
                raise ValueError(f"{path} is a folder: choose another name")
            if not overwrite and path.exists() and not filecmp.cmp(draft, path, shallow=False):
                raise ValueError(
                    f"{path} exists, with other contents: choose another name, or give --overwrite"
                )
        for draft, path in moves.items():
            _replace(draft, path)


def _replace(draft: Path, path: Path) -> None:
    # Windows refuses while another program, such as a virus scanner, has the file open.
    for pause in (0.01, 0.1, 1):
        with suppress(PermissionError):
            return os.replace(draft, path)
        time.sleep(pause)
    return os.replace(draft, path)
