"""Rewrites the table of settings in experiments.md from their declarations."""

import re
from pathlib import Path

from iqi_sionna.cli.flags import default_text, settings_of
from iqi_sionna.simulation.experiment.settings import Settings

PAGE = Path(__file__).parents[1] / "docs" / "using" / "experiments.md"
HEADER = "| setting | default | meaning |\n|---|---|---|\n"


def with_table(page: str) -> str:
    """The page's text with the table as it should be."""
    lines = []
    for name, setting in settings_of(Settings).items():
        text, stated = re.fullmatch(r"(.*?)(?: \(([^()]*)\))?", setting.description).groups()
        lines.append(f"| `{name}` | {stated or default_text(setting.default)} | {text} |\n")
    return re.sub(rf"{re.escape(HEADER)}(\|.*\n)*", lambda _: HEADER + "".join(lines), page)


if __name__ == "__main__":
    PAGE.write_text(with_table(PAGE.read_text()))
