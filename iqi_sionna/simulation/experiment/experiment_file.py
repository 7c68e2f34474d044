"""Reading an experiment from TOML. The file is data: nothing in it is ever run."""

import re
import tomllib
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from iqi_sionna._support.text import read_text
from iqi_sionna.simulation.experiment.experiment import Experiment
from iqi_sionna.simulation.experiment.labels import ProfileFile
from iqi_sionna.simulation.experiment.schema import about
from iqi_sionna.simulation.experiment.values import read_measurements

_STRING_OR_COMMENT = r'"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\'|#.*'
_LOOSE = re.compile(rf"({_STRING_OR_COMMENT})|(\b(?i:true|false)\b)|\N{{NO-BREAK SPACE}}")


def load_experiment(path: str | PathLike[str]) -> Experiment:
    """The experiment in a TOML file. Channel and mixer files are looked for beside it.

    Args:
        path: the file, in UTF-8 or UTF-16.

    >>> _ = Path("study.toml").write_text('[sweep]\\nsnr_db = "0:5:20"')
    >>> len(load_experiment("study.toml").plan())
    5
    """
    path = Path(path)
    text = _LOOSE.sub(lambda found: found[1] or (found[2] or " ").lower(), read_text(path))
    with about(path):
        try:
            data = _tidy(tomllib.loads(text), path.parent)
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"not valid TOML: {error}{_hint(text, str(error))}") from None
        except RecursionError:
            raise ValueError("its lists or tables are nested too deeply") from None
        if not data:
            raise ValueError("the file is empty")
        if isinstance(data.get("curve"), dict):
            data["curve"] = [data["curve"]]
        return Experiment(**read_measurements(data, path.parent))


def read_channel(value: Any, folder: Path) -> Any:
    """The profile in the file that `value` names, or else `value` itself."""
    # No channel's name has a suffix, so any suffix marks a file.
    if isinstance(value, str) and re.search(r"\.[A-Za-z]\w*$", value.strip()):
        return replace(ProfileFile.read_csv(folder / value.strip()), file_name=value.strip())
    return value


def _tidy(value: Any, folder: Path, key: str = "") -> Any:
    """Keys in one spelling, and channel files read."""
    if isinstance(value, list):
        return [_tidy(item, folder, key) for item in value]
    if not isinstance(value, dict):
        return read_channel(value, folder) if key == "channel" else value
    table = {}
    for written, item in value.items():
        name = re.sub(r"[\s-]+", "_", written.strip().lower())
        if name in table:
            raise ValueError(f"{name} is given twice, in different spellings")
        table[name] = _tidy(item, folder, name)
    return table


def _hint(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if re.search(r"=\s*-?\d+,\d", line):
        return ". Write decimals with a point, and lists in [brackets]"
    if re.search(r"=\s*[^\s\"'\[{]*[^\s\d\"'\[{.+-]", line):
        return '. Put names and ranges in straight quotes, as in "0:5:40"'
    return ""
