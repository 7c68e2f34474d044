import pytest
from hypothesis import given
from hypothesis import strategies as st

from iqi_sionna import DelayProfile
from iqi_sionna.simulation import Experiment, load_experiment
from iqi_sionna.simulation.experiment.settings import Settings, known_settings
from iqi_sionna.simulation.experiment.values import parse_numbers

CLEAN = """\
[link]
channel = "itu-va"
tx_iqi = [1.0, 5.0]
remove_rx_image = false

[sweep]
snr_db = "0:10:20"

[[curve]]
receiver = "wl"
forgetting = 0.9

[[curve]]
receiver = "pb"
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiments")
    (folder / "Room.csv").write_text("delay_ns,power_db\n0,0\n50,-3\n")

    def load(text, encoding="utf-8"):
        (folder / "experiment.toml").write_bytes(text.encode(encoding))
        return load_experiment(folder / "experiment.toml")

    return load


def test_the_plan_gives_receivers_one_frame_and_only_their_own_options(load):
    plan = load(CLEAN).plan()
    assert [(p.label, p.x) for p in plan[2:4]] == [("wl, forgetting 0.9", 20), ("pb", 0)]
    assert {p.settings.warmup_blocks for p in plan} == {700}
    assert [p.settings.remove_rx_image for p in plan[2:4]] == [False, None]
    assert plan[0].settings.irrs_db("tx") == [pytest.approx(22.83, abs=0.01)]


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    st.sampled_from([str, str.upper, str.title, lambda text: text.replace("_", "-")]),
)
def test_a_file_reads_the_same_however_it_was_saved(load, encoding, end, spelling):
    assert load(spelling(CLEAN).replace("\n", end), encoding).plan() == load(CLEAN).plan()


def test_a_channel_file_is_found_beside_the_experiment_and_kept_by_value(load):
    settings = load('[link]\nsnr_db = 1\nchannel = "Room.csv"').plan()[0].settings
    assert settings.channel == DelayProfile((0, 5e-8), (0, -3))
    assert Settings(**settings.values()) == settings


def test_further_sweep_keys_multiply_curves_and_rivals_share_a_label():
    curve = {"receiver": "wl", "best_of": {"forgetting": [0.5, 0.9]}}
    sweep = {"irr_db": [15, 20], "modulation": ["bpsk", "8psk"]}
    plan = Experiment(link={"snr_db": 9}, sweep=sweep, curve=[curve]).plan()
    assert [p.label for p in plan] == ["wl, bpsk"] * 4 + ["wl, 8psk"] * 4
    assert [(p.x, p.settings.forgetting) for p in plan[:3]] == [(15, 0.5), (15, 0.9), (20, 0.5)]


@given(st.integers(-50, 50), st.integers(1, 30), st.integers(0, 40))
def test_a_range_includes_its_end(start, step, count):
    tenths = [start + step * i for i in range(count + 1)]
    assert parse_numbers(f"{start / 10}:{step / 10}:{tenths[-1] / 10}") == [x / 10 for x in tenths]


CHANGES = {
    **{"modulation": "8psk", "blocks": 7, "warmup_blocks": 3, "tx_iqi": "severe", "rx_iqi": "1,2"},
    **{"irr_db": 20, "tx_irr_db": 20, "rx_irr_db": 20, "tx_skew": 0.1, "rx_skew": 0.1},
    **{f"{end}_{branch}_filter": [1, 0.1] for end in ("tx", "rx") for branch in "iq"},
    **{"channel": "epa", "speed_kmh": 1, "carrier_ghz": 1, "delay_spread_ns": 1, "cfo_hz": 1},
    **{"antenna_correlation": 0.5, "rx_antennas": 2, "fft_size": 32, "guard_carriers": 1},
    **{"cyclic_prefix": 1, "subcarrier_spacing_khz": 15, "domain": "time", "coderate": 0.5},
    **{"codeword_length": 200, "forgetting": 0.5, "remove_rx_image": False, "receiver": "genie"},
    **{"estimator": "gradient", "startup_blocks": 9, "pilot_spacing": 3, "pilot_boost_db": 1},
    **{"interpolation": "nn", "sync": "blind", "linewidth_hz": 1, "dc_offset_db": 0},
    **{"timing_offset": 1, "k_factor_db": 3, "tracking_pilots": 2},
    **{"numerology": "wifi-20mhz", "subcarriers": 20, "device": 2},
    **{f"{end}_{name}": 1 for end in ("tx", "rx") for name in ("gain_db", "phase_deg")},
    **{"tx_spread": "1,4", "rx_spread": "1,4"},
}


@pytest.mark.parametrize(
    "name", sorted(known_settings().keys() - {"snr_db", "ebno_db", "iqi_convention", "sampling"})
)
def test_points_that_differ_in_a_setting_never_share_all_their_stages(name):
    def keys(base, **change):
        return Settings(**{"snr_db": 0, **base, **change}).link().stages

    bases = [{"receiver": "wl"}, {"receiver": "pb", "coderate": 0.6}]
    bases.append({"receiver": "coherent-ls", "channel": "tdl-a"})
    bases.append({"rx_spread": "0.5,2"})
    assert any(keys(base) != keys(base, **{name: CHANGES[name]}) for base in bases)


SNR = "[link]\nsnr_db = 10\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SNR + "speed = 3", "unknown key 'speed'. Did you mean 'speed_kmh'"),
        (SNR + "[[curve]]\nreciever = 'wl'", "curve 1: unknown key 'reciever'.*'receiver'"),
        (SNR + "[[curves]]", "Did you mean 'curve'"),
        (SNR + "[stop]\nframe = 3", "Did you mean 'frames'"),
        (SNR + "[stop]\nframes = 3\nprecision = 0.2", "cannot go with precision"),
        ("blocks = 3", r"blocks belongs under \[link\]"),
        ("title = 'x'", "either snr_db or ebno_db"),
        (SNR + "speed_kmh = nan", "speed_kmh: must be a finite number"),
        (SNR + "blocks = true", "blocks: it cannot be true or false"),
        (SNR + "blocks = 1.5", "blocks: must be a valid integer"),
        (SNR + "forgetting = 0.9", "forgetting has no effect here: it needs receiver wl or pb"),
        (SNR + "delay_spread_ns = 30", "needs a TDL or CDL channel"),
        (SNR + "tx_iqi = 'severe'\nirr_db = 20", "give only one of tx_iqi"),
        (SNR + "tx_iqi = '0,90'", "tx_iqi: this imbalance cannot be inverted"),
        (SNR + "speed_kmh = 0,9", "line 3.*Write decimals with a point"),
        (SNR + "channel = itu-va", "straight quotes"),
        (SNR + "channel = 'gone.csv'", "cannot read .*gone.csv"),
        (SNR + "Snr-dB = 3", "given twice"),
        (SNR + "[sweep]\nsnr_db = [1, 2]", r"both under \[link\] and under \[sweep\]"),
        (SNR + "[[curve]]\n[[curve]]", "more than one curve"),
        (SNR + "[sweep]\nmodulation = ['qpsk']", "cannot lead it"),
        ("[sweep]\nsnr_db = '0:1e-9:1'", "limit of 1000"),
        ("[sweep]\nsnr_db = '5:1:0'", "never reaches its end"),
        ("[sweep]\nsnr_db = '1:0.1:50'\nspeed_kmh = '1:1:500'", "limit of 10000"),
        ("[sweep]\nsnr_db = \"__import__('os').getcwd()\"", "expected finite numbers"),
        ("format_version = 2", "Upgrade"),
        ("# nothing", "empty"),
    ],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(ValueError, match=f"experiment.toml: .*{message}"):
        load(text)


@pytest.mark.parametrize(
    ("link", "is_doubted"),
    [
        ({"receiver": "wl", "warmup_blocks": 4}, True),
        ({"receiver": "wl", "warmup_blocks": 5}, False),
        ({"receiver": "wl", "warmup_blocks": 0, "rx_iqi": "none"}, False),
        ({"receiver": "pair", "warmup_blocks": 9, "modulation": "8psk"}, True),
        ({"receiver": "differential", "warmup_blocks": 0}, False),
    ],
)
def test_a_warm_up_too_short_to_settle_in_is_pointed_out(link, is_doubted):
    link = {"rx_iqi": "severe", "snr_db": 10} | link
    (planned,) = Experiment(link=link).plan()
    assert any("still settling" in doubt for doubt in planned.settings.warnings()) == is_doubted


@pytest.mark.parametrize(
    ("link", "warmups"),
    [({"blocks": 7}, [0, 100]), ({}, [0, 100]), ({"warmup_blocks": 30}, [30, 30])],
)
def test_a_smoother_has_no_warm_up_unless_one_is_stated(link, warmups):
    curves = [{"receiver": name} for name in ("pair-smoother", "pair")]
    study = Experiment(link={"snr_db": 20, **link}, curve=curves)
    assert [point.settings.warmup_blocks for point in study.plan()] == warmups


def test_a_curve_that_chooses_no_domain_is_planned_as_it_is_alone():
    def plan(*curves):
        axis = {"cfo_hz": [0, 2e4], "sync": ["none", "blind"]}
        points = Experiment(link={"snr_db": 20}, sweep=axis, curve=curves).plan()
        return [point.settings for point in points if point.label.startswith("b")]

    beside = plan({"label": "a", "domain": "time"}, {"label": "b"})
    assert beside == plan({"label": "b"})
    assert [(x.cfo_hz, x.domain) for x in beside[:2]] == [(0, "auto"), (2e4, "auto")]


@pytest.mark.parametrize(
    ("shared", "curve", "message"),
    [
        ({"k_factor_db": 3}, {"channel": "cdl-a"}, "k_factor_db has no effect on 'b'"),
        ({"sync": "blind"}, {"receiver": "coherent"}, "sync has no effect on 'b'"),
        ({"linewidth_hz": 9}, {"domain": "frequency"}, "linewidth_hz has no effect on 'b'"),
        ({"forgetting": 0.9}, {"receiver": "pair"}, None),
    ],
)
def test_a_shared_setting_that_one_curve_cannot_take_is_pointed_out(shared, curve, message):
    link = {"snr_db": 9, "receiver": "wl", **shared}
    study = Experiment(link=link, curve=[{"label": "a"}, {"label": "b", **curve}])
    found = [text.partition(":")[0] for text in study.warnings(study.plan()) if "no effect" in text]
    assert found == ([message] if message else [])


@pytest.mark.parametrize(
    ("curve", "axes", "labels"),
    [
        ({}, {"receiver": ["differential", "WL"]}, ["differential", "wl"]),
        ({"rx_iqi": "severe"}, {"receiver": ["wl"]}, ["wl, rx_iqi severe"]),
        ({"label": "mine"}, {"receiver": ["wl", "pair"]}, ["mine, wl", "mine, pair"]),
        ({"best_of": {"receiver": ["wl", "pair"]}}, {}, ["wl or pair"] * 2),
    ],
)
def test_a_label_names_no_receiver_but_its_own(curve, axes, labels):
    study = Experiment(curve=[curve], sweep={"snr_db": [9], **axes})
    assert [point.label for point in study.plan()] == labels
