"""A point's counts and interval depend on its settings and the seed, and on nothing else."""

import tempfile

import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_links import FRAMES, LINKS, curves, examples, holds, python_link

from iqi_sionna.channels import make_channel
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.links.pipeline.stage import Stage
from iqi_sionna.simulation import Experiment, load_result, run, sweep
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.simulation.experiment.values import read_measurements
from iqi_sionna.simulation.planning.experiment_plans import plan_point
from iqi_sionna.simulation.planning.sizing import batch_size_for

pytestmark = pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
SHORT = {"blocks": 2, "warmup_blocks": 0, "fft_size": 16, "cyclic_prefix": 8}
# The higher SNR has no errors, so its interval is the bound alone.
SNRS = [6, 60]
STUDIES = FRAMES.flatmap(
    lambda frame: st.tuples(
        st.just(frame), st.lists(curves(frame), min_size=2, max_size=2, unique_by=repr)
    )
)


def figures(result):
    return {(p.label, p.x): (p.tally, p.ber, p.bler, p.stopped) for p in result.points}


@examples(slow=2, long=8)
def test_a_point_is_the_same_alone_beside_others_in_any_order_and_in_any_steps(count):
    @holds(count, STUDIES, st.integers(1, 29), st.permutations(SNRS))
    def check(study, first_frames, order):
        frame, both = study
        a, b = ({**curve, "label": label} for curve, label in zip(both, "ab", strict=True))

        def measured(chosen, snrs=SNRS, frames=30, out=None):
            stop, axis = {"frames": frames}, {"snr_db": snrs}
            return figures(run(Experiment(link=frame, sweep=axis, curve=chosen, stop=stop), out))

        alone = measured([a]) | measured([b])
        assert measured([b, a], order) == alone
        with tempfile.TemporaryDirectory() as folder:
            measured([a], order[:1], first_frames, folder)
            assert measured([a, b], out=folder) == alone == figures(load_result(folder))


@examples(slow=3, long=14)
def test_a_link_built_in_python_agrees_with_the_same_settings_in_an_experiment(count):
    @holds(count, LINKS, st.sampled_from(["snr_db", "ebno_db"]))
    def check(values, axis):
        study = Experiment(link=values, sweep={axis: SNRS}, stop={"frames": 30})
        link = {values["receiver"]: python_link(values)}
        swept, planned = sweep(link, frames=30, **{axis: SNRS}), run(study)
        assert [p.batch_size for p in swept.points] == [p.batch_size for p in planned.points]
        assert figures(swept) == figures(planned)
        for made, described in zip(swept.points, planned.points, strict=True):
            # A link takes its sent power from weights in single precision.
            other = "ebno_db" if axis == "snr_db" else "snr_db"
            infos = made.info.model_dump(), described.info.model_dump()
            assert infos[0].pop(other) == pytest.approx(infos[1].pop(other), abs=1e-5)
            assert infos[0] == infos[1]
        assert set(swept.warnings) <= set(planned.warnings)


@pytest.mark.slow
def test_they_agree_on_a_batch_that_a_direct_call_would_cut_into_pieces():
    link = DifferentialLink(resource_grid=make_resource_grid(3, 16, cyclic_prefix_length=8))
    swept = sweep({"differential": link}, snr_db=6, frames=600, batch_size=600)
    study = Experiment(link={**SHORT, "snr_db": 6}, stop={"frames": 600})
    assert link.pipeline.piece_size(False) < 600
    assert figures(swept) == figures(run(study, batch_size=600))


@given(STUDIES, st.sampled_from([None, 7]))
def test_the_batch_size_of_a_point_is_the_same_whatever_its_folder_began_with(study, stated):
    frame, both = study[0], read_measurements(study[1])
    first, second = (plan_point(Settings(snr_db=0, **frame, **curve)) for curve in both)
    first.point.batch_size = batch_size_for(first, [], Resources(batch_size=stated))
    alone = batch_size_for(second, [], Resources(batch_size=stated))
    assert batch_size_for(second, [first], Resources()) == alone


def test_the_bound_of_a_point_without_errors_is_that_of_its_own_receiver():
    both = [{"receiver": "differential"}, {"receiver": "rx-only"}]
    link = {**SHORT, "channel": "awgn", "snr_db": 40}
    steady, adaptive = run(Experiment(link=link, curve=both, stop={"frames": 4})).points
    assert steady.bit_errors == adaptive.bit_errors == 0
    # An adaptive receiver may lose a subcarrier for both blocks, and a steady one for one.
    assert adaptive.ber.high == pytest.approx(2 * steady.ber.high)


@pytest.mark.long
def test_an_added_point_takes_the_folders_frames_and_leaves_the_others_theirs(tmp_path):
    def measured(irrs, frames, out, **resources):
        axis, stop = {"rx_irr_db": irrs}, {"frames": frames}
        return run(Experiment(link={**SHORT, "snr_db": 9}, sweep=axis, stop=stop), out, **resources)

    measured([20], 16, tmp_path, batch_size=8)
    measured([200], 32, tmp_path)
    whole = measured([20, 200], 64, None, batch_size=8)
    assert figures(measured([20, 200], 64, tmp_path)) == figures(whole)


@pytest.mark.slow
def test_a_sweep_shares_the_stages_that_are_equal_and_no_others(monkeypatch):
    def link(kind=DifferentialLink, **arguments):
        grid = make_resource_grid(3, 16, cyclic_prefix_length=8)
        return kind(resource_grid=grid, channel_model=make_channel("epa", 30), **arguments)

    links = {"plain": link(), "rx": link(rx_iqi="severe"), "coherent": link(CoherentLink)}
    links["set later"] = link()
    links["set later"].rx_iqi.set_weights(links["rx"].rx_iqi.get_weights())
    calls, run_stage = [], Stage.run
    monkeypatch.setattr(Stage, "run", lambda s, *x, **k: calls.append(s) or run_stage(s, *x, **k))
    counted = []
    for frames in (50, 100):
        calls.clear()
        result = sweep(links, snr_db=[10, 20], frames=frames, batch_size=50)
        names = [type(stage).__name__ for stage in calls]
        counted.append([names.count(f"{x}Stage") for x in ("Draw", "Transmit", "Detect")])
    assert [more - fewer for fewer, more in zip(*counted, strict=True)] == [1, 2, 8]
    plain, with_mixer, _, set_later = (result.curve(label)[1].tally for label in links)
    assert set_later == with_mixer != plain
