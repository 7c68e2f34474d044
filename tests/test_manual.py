"""The examples, the manual's code and the experiment files all run."""

import doctest
import importlib
import re
import runpy
import shlex
from pathlib import Path

import pytest

from iqi_sionna.cli import main
from iqi_sionna.simulation import Experiment, load_experiment, load_result
from iqi_sionna.simulation.spec.settings import Settings

ROOT = Path(__file__).parents[1]
EXPERIMENTS = sorted((ROOT / "experiments").rglob("*.toml"))
SOURCES = list((ROOT / "iqi_sionna").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def by_name(path):
    return path.stem


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=by_name)
def test_example(script, capsys):
    """Each example ends by asserting what it shows."""
    assert "\nassert " in script.read_text()
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=by_name)
def test_python_in_the_manual(page):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


class Planned(Exception):
    pass


@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_commands_files_and_links_in_the_manual(page, monkeypatch):
    def plan_only(experiment, *_):
        assert isinstance(experiment, Experiment)
        raise Planned

    monkeypatch.setattr("iqi_sionna.cli.commands._run_and_report", plan_only)
    Path("experiments").symlink_to(ROOT / "experiments")
    for block in blocks(page, "csv"):
        Path("room.csv").write_text(block)
    for block in blocks(page, "toml"):
        Path("study.toml").write_text(block)
        assert load_experiment("study.toml").plan()
    commands = "\n".join(blocks(page, "sh")).replace("\\\n", " ")
    for line in re.findall(r"^iqi-sionna ((?:ber|run) [^*\n]*)$", commands, re.MULTILINE):
        with pytest.raises(Planned):
            main(shlex.split(line, comments=True))
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_manual_lists_every_setting():
    text = (ROOT / "docs" / "experiments.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name}`" not in text] == []


def has_examples(path):
    return ">>> " in path.read_text()


@pytest.mark.parametrize("source", sorted(filter(has_examples, SOURCES)), ids=by_name)
def test_docstring_examples(source):
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted > failed == 0


@pytest.mark.parametrize(
    "file",
    [pytest.param(f, marks=[pytest.mark.slow] * (f.parent.name != "paper")) for f in EXPERIMENTS],
    ids=by_name,
)
def test_quick_mode_draws_the_figure(file):
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(file), "--quick", "--out", "out"])
    result = load_result("out")
    assert result.courses or all(point.frames for point in result.points)
    assert len(list(Path("out").glob("*.png"))) == 1


def test_every_experiment_file_is_valid():
    assert all(load_experiment(file).plan() for file in EXPERIMENTS)
