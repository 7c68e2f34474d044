"""Runs the guides as a reader would, and renews their pictures in `figures/`."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any

from iqi_sionna._support.backends import TORCH, backend_name

_PAGES = sorted(Path(__file__).resolve().parent.glob("*.md"))
# Those that this environment can run.
GUIDES = [page for page in _PAGES if (page.stem == "sionna-2") == (backend_name() == TORCH)]


def run_guide(page: Path) -> dict[str, Any]:
    """Run a page's blocks in order, in the working folder, and give its Python variables."""
    names: dict[str, Any] = {"__name__": "__main__"}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.S | re.M):
        if language == "python":
            # TensorFlow's AutoGraph reads a function's source.
            (script := Path(f"step_{len(names)}.py").resolve()).write_text(block)
            exec(compile(block, script, "exec"), names)
        elif language == "sh":
            subprocess.run(["sh", "-ec", block], check=True, env={**os.environ, "PATH": path})
        elif language == "toml":
            # Its first line is a comment with the file's name.
            Path(block.split()[1]).write_text(block)
    return names


def pictures(page: Path) -> list[Path]:
    """A guide saves each of these under the same name."""
    return [page.parent / each for each in re.findall(r"!\[.*\]\((.+)\)", page.read_text())]


if __name__ == "__main__":
    for guide in [Path(name).resolve() for name in sys.argv[1:]] or GUIDES:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            run_guide(guide)
            for picture in pictures(guide):
                shutil.copy(picture.name, picture)
