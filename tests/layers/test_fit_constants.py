"""The script that checks the tuned constants."""

import runpy

import pytest
from support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.tensorflow]


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(ROOT / "tools" / "fit_constants.py"))


def test_a_quick_check_moves_each_constant_and_puts_it_back(script, capsys):
    script["main"](["--quick", "--group", "llr"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if "±" in line]
    changes = {row[0].partition(".")[2]: [float(x.split()[0]) for x in row[2:]] for row in rows}
    assert len(changes) == len(script["GROUPS"]["llr"].constants)
    assert all(0 < abs(change) < 20 for change in changes["BIAS"] + changes["EXCESS_WORTH"])
    # No compensator runs here, so any change would mean that the frames differ between trials.
    assert changes["OVERFIT_WEIGHT"] == [0, 0]
    assert all(getattr(*constant) is value for constant, value in script["SHIPPED"].items())


@pytest.mark.long
def test_a_search_moves_a_spoilt_constant_back(script, capsys, monkeypatch):
    bias = next(each for each in script["SHIPPED"] if each.name == "BIAS")
    monkeypatch.setitem(script["SHIPPED"], bias, 10.0)
    script["main"](["--quick", "--group", "llr", "--search"])
    output = capsys.readouterr().out
    assert "BIAS = 8 " in output
    assert "on other frames, %: -" in output
