"""Builds `iqi-sionna-torch` from the metadata and the source of `iqi-sionna`."""

import re
import tomllib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

ROOT = Path(__file__).resolve().parents[2]


class SharedMetadata(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        shared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        for key in ("version", "description", "requires-python", "scripts"):
            metadata[key] = shared[key]
        readme = (ROOT / shared["readme"]).read_text("utf-8")
        metadata["readme"] = {"text": readme, "content-type": "text/markdown"}
        common = [x for x in shared["dependencies"] if not re.match(r"(sionna|tensorflow)\b", x)]
        metadata["dependencies"] = [*self.config["backend"], *common]
        cluster = shared["optional-dependencies"]["cluster"]
        metadata["optional-dependencies"] = {
            "cluster": cluster,
            "dev": [*cluster, "hypothesis", "pytest", "pytest-xdist"],
        }


class SharedSource(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # An editable install points at the clone instead.
        if version == "standard":
            build_data["force_include"][str(ROOT / "iqi_sionna")] = "iqi_sionna"
