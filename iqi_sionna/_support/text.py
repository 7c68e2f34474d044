"""Reading text files however they were saved."""

import re
from pathlib import Path

from iqi_sionna._support.limits import MAX_INPUT_BYTES

# Among all encodings, a short table with `µs` passes for Big5.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: Path, max_bytes: int = MAX_INPUT_BYTES) -> str:
    """Return the file's text with `\\n` line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes / 1e6:g} MB")
    return decode_text(data, path)


def decode_text(data: bytes, path: object) -> str:
    """Return the contents `data` of the file `path` as text with `\\n` line ends."""
    from charset_normalizer import from_bytes

    # Tables are full of symbols, which the default threshold takes for a wrong decoding.
    readings = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1)
    # The library's own first choice can read a minus sign of UTF-8 as three letters of cp1252.
    reading = min(readings, key=lambda each: each.encoding != "utf_8", default=None)
    if reading is None or "\0" in str(reading):
        raise ValueError(f"{path} is not a text file. Save it as UTF-8")
    return str(reading).lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def plain_minus(text: str) -> str:
    """Return `text` with a word processor's minus signs, hyphens and dashes made plain."""
    return re.sub(r"[\u2010-\u2015\N{MINUS SIGN}\N{FULLWIDTH HYPHEN-MINUS}]", "-", text)


def plain_number(text: str) -> str:
    """Return `text` with a word processor's minus sign and spaces made plain."""
    return plain_minus(text).strip()


def printable(text: str) -> str:
    """Return users' text on one line, with nothing that steers a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
