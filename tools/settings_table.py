"""Rewrites the table of settings in experiments.md from their declarations."""

import re
from pathlib import Path

from iqi_sionna.cli.flags import default_text, needs_text
from iqi_sionna.simulation.experiment.settings import known_settings

PAGE = Path(__file__).parents[1] / "docs" / "using" / "experiments.md"
HEADER = "| setting | default | meaning | needs |\n|---|---|---|---|\n"


def with_table(page: str) -> str:
    """Return the page's text with the table as it should be."""
    lines = []
    for name, setting in known_settings().items():
        text, stated = re.fullmatch(r"(.*?)(?: \(([^()]*)\))?", setting.description).groups()
        default = stated or default_text(setting.default)
        lines.append(f"| `{name}` | {default} | {text} | {needs_text(name)} |\n")
    return re.sub(rf"{re.escape(HEADER)}(\|.*\n)*", lambda _: HEADER + "".join(lines), page)


if __name__ == "__main__":
    PAGE.write_text(with_table(PAGE.read_text()))
