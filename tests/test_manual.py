"""The examples, the manual's code and the experiment files all run."""

import csv
import doctest
import importlib
import inspect
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.utils import compute_ber, ebnodb2no
from symbols import symbols_in

from iqi_sionna import theory
from iqi_sionna.backend import TENSORFLOW, TORCH, backend_name
from iqi_sionna.cli import main
from iqi_sionna.links import DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, load_experiment, load_result, sweep
from tools import run_pages, settings_table

ROOT = Path(__file__).parents[1]
EXPERIMENTS = sorted((ROOT / "experiments").rglob("*.toml"))
OTHER_BACKEND = ROOT / "iqi_sionna/backend" / (TENSORFLOW if backend_name() == TORCH else TORCH)
SOURCES = [x for x in (ROOT / "iqi_sionna").rglob("*.py") if OTHER_BACKEND not in x.parents]
DOCS = sorted([*(ROOT / "docs").glob("*.md"), *(ROOT / "docs").glob("[!_]*/*.md")])
GUIDES = [page for page in DOCS if page.parent.name == "guides"]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *(x for x in DOCS if x not in GUIDES),
]
# The pages with equations.
THEORY = [page for page in DOCS if page.parent.name == "theory" or page.stem in ("sync", "mixers")]

LONG_EXAMPLES = ("neural", "learn", "amplifier", "sionna_sim_ber")
TENSORFLOW_EXAMPLES = ("learn_predistorter",)
README = ROOT / "README.md"
RECIPES = ROOT / "docs" / "architecture.md"
OWN_PARTS = ROOT / "docs" / "using" / "own-parts.md"
PAGE_OF_SETTINGS = Path("docs", "using", "experiments.md")


def blocks(page, language):
    return [text for _, text in run_pages.blocks(page, language)]


def by_name(path):
    return path.stem


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_marks(example):
    marks = [pytest.mark.long] * example.stem.startswith(LONG_EXAMPLES)
    marks += [pytest.mark.tensorflow] * (example.stem in TENSORFLOW_EXAMPLES)
    return pytest.param(example, marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", [with_marks(path) for path in sorted((ROOT / "examples").glob("*.py"))], ids=by_name
)
def test_example(script, capsys):
    """Each example ends by asserting what it shows."""
    assert "\nassert " in script.read_text()
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.long
def test_the_example_of_an_own_receiver_runs_on_two_workers():
    shutil.copytree(ROOT / "examples" / "command_line", ".", dirs_exist_ok=True)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["sh", "run.sh"], check=True, env={**os.environ, "PATH": path})
    with open("results/whitening/ber.csv") as file:
        bers = [float(row["ber"]) for row in csv.DictReader(file) if row["snr_db"] == "25"]
    plain, half, whole = bers
    assert whole < half / 2 < plain / 4


def has_the_coherent_ber(names):
    first, *_ = names["result"].curve("coherent")
    exact = theory.exact_ber(first.info.snr_db, 2, coherent=True)
    assert first.ber.value == pytest.approx(exact, rel=0.08)
    assert [point.stopped for point in load_result("results/from-python").points] == [
        "precision"
    ] * 2


def goes_on_as_one_call_would(names):
    pieces = np.concatenate([names["first"], names["second"]], axis=3)
    np.testing.assert_allclose(pieces, names["compensator"](names["y"]), atol=1e-3)


def has_the_irrs_of_its_comments(names):
    irrs = [names[name].irr_db for name in ("mixer", "severe", "by_irr")]
    assert irrs == pytest.approx([22.83, 11.62, 25], abs=0.005)


def gives_the_figures_of_its_comments(names):
    (block,) = blocks(ROOT / "docs/theory/formulas.md", "python")
    lines = re.findall(r"^(theory.*?)  # (\[.*\]|\S+)", block, re.MULTILINE)
    assert len(lines) == 3
    for code, figure in lines:
        assert eval(code, names) == pytest.approx(eval(figure), rel=5e-3)


def decides_most_bits_right(names):
    assert float(compute_ber(names["bits"], names["bits_hat"])) < 0.02


# What each page's code has to show. The other pages with code have tests of their own below.
OUTCOMES = {
    "campaigns": has_the_coherent_ber,
    "layers": goes_on_as_one_call_would,
    "conventions": has_the_irrs_of_its_comments,
    "formulas": gives_the_figures_of_its_comments,
    "pair": decides_most_bits_right,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page not in (README, RECIPES, OWN_PARTS)],
    ids=by_name,
)
def test_python_in_the_manual(page):
    config.seed = 1
    OUTCOMES[page.stem](run_pages.run_page(page))


@pytest.mark.slow
def test_the_link_built_by_hand_has_the_ber_of_ours():
    by_hand = run_pages.run_page(OWN_PARTS)["by_hand"]
    ready_made = DifferentialLink(
        "wl",
        num_blocks=10,
        warmup_blocks=50,
        channel_model="itu-va",
        tx_iqi="severe",
        rx_iqi="severe",
    )
    result = sweep({"by hand": by_hand, "ours": ready_made}, snr_db=12, frames=1024)
    (ratio,) = result.ratio("by hand", "ours")
    assert ratio.value == pytest.approx(1, abs=0.09)
    assert result.points[0].bits_per_block == result.points[1].bits_per_block


@pytest.mark.parametrize(("blocks", "guards", "bits"), [(8, 0, 2), (101, 6, 3)])
def test_the_formula_for_the_noise_of_a_link_built_by_hand(blocks, guards, bits):
    grid = make_resource_grid(blocks, guard_carriers=guards)
    link = DifferentialLink(num_bits_per_symbol=bits, resource_grid=grid)
    no = 2 * blocks / (blocks - 1) * ebnodb2no(7.0, bits, 1, grid)
    assert float(no) == pytest.approx(link.ebno_to_no(7.0), rel=1e-5)


@pytest.mark.slow
def test_the_readmes_code_shows_what_it_says():
    config.seed = 1
    names = run_pages.run_page(README)
    y, bits, detector = names["y"], names["bits"], names["detector"]
    plain, *compensated = (
        float(compute_ber(bits, detector(z))) for z in (y, names["wl"](y), names["pb"](y))
    )
    assert plain == pytest.approx(0.04, abs=0.015) and max(compensated) < 1e-3
    assert load_result("results/example").labels == ["wl", "coherent"]


@pytest.mark.slow
def test_the_recipes_for_a_new_impairment_and_a_new_receiver_work():
    for folder in ("iqi_sionna", "docs", "tools"):
        shutil.copytree(ROOT / folder, folder)
    Path("tests").mkdir()
    for block in blocks(RECIPES, "python"):
        with open(block.split()[1], "a") as file:
            file.write(block)

    def python(*arguments):
        environment = {**os.environ, "PYTHONPATH": os.getcwd(), "COLUMNS": "200"}
        done = subprocess.run([sys.executable, *arguments], capture_output=True, env=environment)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.decode()

    Path("tests/test_link.py").write_text(
        "from iqi_sionna.links import DifferentialLink\nimport keras\n\n"
        "def test_the_setting_is_an_argument_and_is_saved():\n"
        "    DifferentialLink('fixed', backoff_db=3, num_blocks=2).save('link.keras')\n"
        "    (amplifier,) = keras.saving.load_model('link.keras').impairments['tx']\n"
        "    assert amplifier.saturation == 0.5 * 10**0.3\n"
    )
    assert "3 passed" in python("-m", "pytest", "-q", "tests")
    assert all(
        x in python("-m", "iqi_sionna", "ber", "--help") for x in ("--backoff-db", "--image")
    )
    python("tools/settings_table.py")
    assert (
        "| `image` | 0 | the RX image's known amplitude | receiver fixed |"
        in PAGE_OF_SETTINGS.read_text()
    )


class Planned(Exception):
    pass


def commands_in(page):
    commands = "\n".join(blocks(page, "sh")).replace("\\\n", " ")
    return re.findall(r"^iqi-sionna ((?:ber|run) [^*\n]*)$", commands, re.MULTILINE)


def links_in(page):
    return re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())


@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands_in(page) or blocks(page, "toml")], ids=by_name
)
def test_commands_and_files_in_the_manual(page, monkeypatch):
    def plan_only(experiment, *_):
        assert isinstance(experiment, Experiment)
        raise Planned

    monkeypatch.setattr("iqi_sionna.cli.commands._run_and_report", plan_only)
    Path("experiments").symlink_to(ROOT / "experiments")
    Path("mixer.json").write_text('{"gamma_r": [0.01, 0.02], "dc": [0, 0]}')
    for block in blocks(page, "text"):
        Path("room.csv").write_text(block)
    for block in blocks(page, "toml"):
        Path("study.toml").write_text(block)
        assert load_experiment("study.toml").plan()
    for line in commands_in(page):
        with pytest.raises(Planned):
            main(shlex.split(line, comments=True))


@pytest.mark.parametrize("page", list(filter(links_in, PAGES + GUIDES)), ids=by_name)
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in links_in(page):
        file = page.parent / target if target else page
        assert file.exists(), target
        headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE) if anchor else []
        anchors = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
        assert not anchor or anchor in anchors, (target, anchor)


def test_the_glossary_has_the_abbreviations_of_the_guides_and_the_theory():
    glossary = (ROOT / "docs" / "start" / "glossary.md").read_text()
    for page in GUIDES + [page for page in THEORY if page.stem != "mixers"]:
        prose = re.sub(r"```.*?```|`.*?`|\$.*?\$|\]\(.*?\)", "", page.read_text(), flags=re.DOTALL)
        used = set(re.findall(r"\b([A-Z]{2,})s?\b", prose))
        assert used <= set(re.findall(r"[A-Z]{2,}", glossary)), page.name


def test_a_symbol_on_several_pages_is_one_that_the_system_model_defines():
    table = (ROOT / "docs/theory/system-model.md").read_text().split("\n## ")[1]
    uses = Counter(symbol for page in THEORY for symbol in symbols_in(page.read_text()))
    assert {symbol for symbol, pages in uses.items() if pages > 1} <= symbols_in(table)
    assert len(uses) > 200


def test_the_readmes_table_has_every_page_in_the_row_of_its_folder():
    rows = re.findall(r"^\| `(\w+)/`.*", (ROOT / "README.md").read_text(), re.MULTILINE)
    lines = (ROOT / "README.md").read_text().splitlines()
    for page in (page for page in DOCS if page.parent.name != "docs"):
        (row,) = (line for line in lines if line.startswith(f"| `{page.parent.name}/`"))
        assert f"({page.relative_to(ROOT).as_posix()})" in row
    assert len(rows) == 6


def test_the_citation_has_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_manual_lists_every_setting():
    text = (ROOT / PAGE_OF_SETTINGS).read_text()
    assert settings_table.with_table(text) == text
    assert "| `forgetting` | 0.81 |" in text


@pytest.mark.parametrize(
    "module", ["", ".theory", ".layers", ".layers.core", ".channels", ".links", ".simulation"]
)
def test_everything_public_has_an_example(module):
    module = importlib.import_module(f"iqi_sionna{module}")
    own = [name for name, x in vars(module).items() if inspect.getmodule(x) is module]
    names = getattr(module, "__all__", [name for name in own if not name.startswith("_")])
    assert [name for name in names if ">>> " not in inspect.getdoc(getattr(module, name))] == []


def has_examples(path):
    return ">>> " in path.read_text()


@pytest.mark.parametrize("source", sorted(filter(has_examples, SOURCES)), ids=by_name)
def test_docstring_examples(source):
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted > failed == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "file",
    [pytest.param(f, marks=[pytest.mark.long] * (f.stem[0] not in "12")) for f in EXPERIMENTS],
    ids=by_name,
)
def test_quick_mode_draws_the_figure(file):
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["run", str(file), "--quick", "--out", "out"])
    result = load_result("out")
    assert result.learning_curves or all(point.frames for point in result.points)
    assert len(list(Path("out").glob("*.png"))) == 1


@pytest.mark.slow
def test_every_experiment_file_is_valid():
    assert all(load_experiment(file).plan() for file in EXPERIMENTS)
