"""Ctrl-C at the worst moments."""

import signal
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import pytest
from sweeping import measure, tallies

from iqi_sionna.simulation import load_result
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.workers.interrupts import deferring_ctrl_c, result_of
from iqi_sionna.simulation.workers.pool import Pool


@pytest.fixture(autouse=True)
def hearing_ctrl_c():
    """A test runner in the background is deaf to it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(
    ("owner", "name"),
    [(Pool, "submit"), (Future, "done"), (Future, "result"), (Result, "update_stop")],
)
def test_ctrl_c_waits_for_the_step_it_falls_into(tmp_path, monkeypatch, owner, name):
    function, events = getattr(owner, name), []

    def interrupted(*arguments):
        if events or threading.current_thread() is not threading.main_thread():
            return function(*arguments)
        events.append("pressed")
        press()
        events.append("went on")
        return function(*arguments)

    def arm(result):
        if result.points[0].frames:
            monkeypatch.setattr(owner, name, interrupted)

    with pytest.raises(KeyboardInterrupt):
        measure(tmp_path, frames=900, progress=arm)
    monkeypatch.undo()
    assert events == ["pressed", "went on"]
    assert 0 < load_result(tmp_path).points[0].frames < 900
    assert tallies(measure(tmp_path, frames=900)) == tallies(measure(frames=900))


def test_ctrl_c_ends_the_wait_for_a_call_that_never_returns():
    submitted = []

    def submit():
        press()
        submitted.append(Future())
        return submitted[0]

    with pytest.raises(KeyboardInterrupt):
        result_of(submit)
    assert len(submitted) == 1


def test_a_second_ctrl_c_does_not_wait():
    presses = 0
    with pytest.raises(KeyboardInterrupt), deferring_ctrl_c():
        while presses < 3:
            presses += 1
            press()
    assert presses == 2
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_programs_own_handling_of_ctrl_c_is_kept():
    heard = []
    for handler in (signal.SIG_IGN, lambda number, _: heard.append(number)):
        signal.signal(signal.SIGINT, handler)
        with deferring_ctrl_c():
            press()
            assert not heard
        assert signal.getsignal(signal.SIGINT) is handler
    assert heard == [signal.SIGINT]


def test_a_run_works_outside_the_main_thread():
    with ThreadPoolExecutor(1) as thread:
        assert tallies(thread.submit(measure, frames=40).result()) == tallies(measure(frames=40))
