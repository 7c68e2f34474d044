"""`iqi-sionna check` passes on a sound machine, and fails on one that is not."""

import itertools

import pytest

from iqi_sionna.cli import main
from iqi_sionna.simulation import self_check
from iqi_sionna.simulation.counting import staged_link
from iqi_sionna.spec.receivers import RECEIVERS


def check(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["check", "--device", "cpu"])
    return stop.value.code, capsys.readouterr().out


def test_every_receiver_has_a_case_and_every_case_a_reference():
    assert set(RECEIVERS) <= set(self_check.CASES) == set(self_check.references())


@pytest.mark.statistical
def test_a_loss_of_half_a_db_and_a_seed_that_does_not_repeat_are_found(capsys, monkeypatch):
    cases = {"differential": {"snr_db": 14.5}, "rx-only": self_check.CASES["rx-only"]}
    monkeypatch.setattr(self_check, "CASES", cases)
    code, text = check(capsys)
    assert (code, text.count("MISMATCH"), text.count(" ok")) == (1, 1, 1)
    assert "FAILED: differential." in text
    assert max(len(line.rstrip()) for line in text.splitlines() if "%" in line) <= 80

    monkeypatch.setattr(self_check, "CASES", {"differential": {}})
    batch_key, calls = staged_link.batch_key, itertools.count()
    monkeypatch.setattr(staged_link, "batch_key", lambda seed, _: batch_key(seed, next(calls)))
    code, text = check(capsys)
    assert (code, text.count(" NO ")) == (1, 1)
