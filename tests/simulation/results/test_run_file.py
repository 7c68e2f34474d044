"""`run.json` as it is written today, and what a large result costs."""

import json
import sys

import pytest
from support import STORED

from iqi_sionna.simulation import load_result
from iqi_sionna.simulation.results.run_file import run_file_text


def with_points(count, **settings):
    result = load_result(STORED / "format-3")
    first = result.points[0]
    changes = ({"label": str(n), "settings": first.settings | settings} for n in range(count))
    return result.model_copy(update={"points": [first.model_copy(update=x) for x in changes]})


def test_a_profile_is_stored_once_and_comes_back_in_each_point(tmp_path):
    profile = {"delays_ns": [n / 3 for n in range(256)], "powers_db": [-1 / 3] * 256}
    result = with_points(50, channel=profile)
    (tmp_path / "run.json").write_text(text := run_file_text(result))
    assert text.count("delays_ns") == 1
    assert load_result(tmp_path) == result
    (tmp_path / "run.json").write_text(json.dumps(json.loads(text) | {"profiles": []}))
    with pytest.raises(ValueError, match="a point names a profile that it lacks"):
        load_result(tmp_path)


def test_printing_takes_steps_in_proportion_to_the_points():
    def steps(result):
        count, before = 0, sys.gettrace()

        def note(frame, *_):
            nonlocal count
            count += 1
            return note if "iqi_sionna" in frame.f_globals.get("__name__", "") else None

        sys.settrace(note)
        try:
            result.cells()
        finally:
            sys.settrace(before)
        return count

    assert steps(with_points(400)) < 4.1 * steps(with_points(100))
