"""Runs the manual's code as a reader would. As a script, it renews the guides' pictures.

Usage: python tools/run_pages.py [guide.md ...]
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any

from iqi_sionna.backend import TORCH, backend_name

ROOT = Path(__file__).resolve().parents[1]
_ALL_GUIDES = sorted((ROOT / "docs" / "guides").glob("*.md"))
# Those that this environment can run.
GUIDES = [page for page in _ALL_GUIDES if page.stem != "sionna-2" or backend_name() == TORCH]


def blocks(page: Path, *languages: str) -> list[tuple[str, str]]:
    """The language and the text of the page's fenced blocks in these languages."""
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [(language, text) for language, text in found if language in languages]


def run_page(page: Path) -> dict[str, Any]:
    """Run a page's blocks in order, in the working folder, and give its Python variables.

    Only a guide's commands and files belong to its story. Those of other pages may run for hours.
    """
    languages = ("python", "sh", "toml") if page in _ALL_GUIDES else ("python",)
    names: dict[str, Any] = {"__name__": "__main__"}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, block in blocks(page, *languages):
        if language == "python":
            # TensorFlow's AutoGraph reads a function's source.
            (script := Path(f"step_{len(names)}.py").resolve()).write_text(block)
            exec(compile(block, script, "exec"), names)
        elif language == "sh":
            subprocess.run(["sh", "-ec", block], check=True, env={**os.environ, "PATH": path})
        else:
            # Its first line is a comment with the file's name.
            Path(block.split()[1]).write_text(block)
    return names


def pictures(page: Path) -> list[Path]:
    """A guide saves each of these under the same name."""
    return [page.parent / each for each in re.findall(r"!\[.*\]\((.+)\)", page.read_text())]


if __name__ == "__main__":
    for guide in [Path(name).resolve() for name in sys.argv[1:]] or GUIDES:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            run_page(guide)
            for picture in pictures(guide):
                shutil.copy(picture.name, picture)
