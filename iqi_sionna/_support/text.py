"""Reading text files however they were saved."""

import codecs
import re
from pathlib import Path

from iqi_sionna._support.limits import MAX_INPUT_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int = MAX_INPUT_BYTES, legacy: str | None = None) -> str:
    """The file's text with `\\n` line ends. `legacy` is the code page to try after Unicode."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes / 1e6:g} MB")
    return decode_text(data, path, legacy)


def decode_text(data: bytes, path: object, legacy: str | None = None) -> str:
    """The same for the contents of the file `path`."""
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if legacy is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(f"{path}, line {line}: not Unicode text. Save it as UTF-8") from None
        text = data.decode(legacy, errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 without a mark shows in the zero half of its ASCII characters.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def plain_minus(text: str) -> str:
    """`text` with a word processor's minus signs, hyphens and dashes made plain."""
    return re.sub(r"[\u2010-\u2015\N{MINUS SIGN}\N{FULLWIDTH HYPHEN-MINUS}]", "-", text)


def plain_number(text: str) -> str:
    """`text` with a word processor's minus sign and spaces made plain."""
    return plain_minus(text).strip()


def printable(text: str) -> str:
    """Users' text on one line, with nothing that steers a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
