import math
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iqi_sionna import DelayProfile
from iqi_sionna._support.text import decode_text
from iqi_sionna.simulation.experiment.experiment_file import read_channel

CLEAN = "delay_ns,power_db\n0,0\n310.5,-1.5\n1090,-10\n"
EXPECTED = DelayProfile((0, 310.5 / 1e9, 1090 / 1e9), (0, -1.5, -10))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("profiles") / "profile.csv"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return DelayProfile.read_csv(path)

    return read


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (", ", "."), (" ", ".")]),
    st.sampled_from(["", "Büro 3\n\n", "sep=;\n", "Delay, power of path 1\n", "# 1,2\n"]),
    st.sampled_from([str, str.upper, str.title]),
)
def test_a_profile_reads_the_same_however_it_was_saved(read, encoding, end, marks, title, case):
    text = CLEAN.translate(str.maketrans({",": marks[0], ".": marks[1]}))
    assert read(case(title + text).replace("\n", end), encoding) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("title", ["\N{MINUS SIGN}3 dB", "τ", "µ/σ²", "ΔΦ→∞", "延迟"])
def test_a_few_symbols_in_a_short_file_are_read_as_they_were_written(title, encoding):
    text = f"# {title}\ndelay_ns;power_db\n0;0\n"
    assert decode_text(text.encode(encoding), "room.csv") == text


def test_a_binary_file_is_refused_as_such():
    with pytest.raises(ValueError, match=r"room\.xls is not a text file"):
        decode_text(b"\xd0\xcf\x11\xe0" + bytes(range(256)) + bytes(500), "room.xls")


@pytest.mark.parametrize(
    "text",
    [
        "Tap,Average power (dB),Relative delay [µs]\n"
        "1,0,0\n2,\N{MINUS SIGN}1.5,0.3105\n3,-10,1.09\n,,",
        "# delay_ns power_db\n0 0\n310.5 -1.5\n1090 -10\n",
        '"delay_s","power_linear"\n"0","1"\n"3,105e-7","0,70794578"\n"1,09E-6","0,1"',
    ],
)
def test_other_units_and_columns(read, text):
    profile = read(text)
    assert profile.delays == pytest.approx(EXPECTED.delays, abs=1e-15)
    assert profile.powers_db == pytest.approx(EXPECTED.powers_db)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay,power_db\n0,0", "unit of column 'delay' is ambiguous"),
        ("delay_ns,power\n0,1", "unit of column 'power' is ambiguous"),
        ("0,0\n310,-1", "needs a header"),
        ("", "needs a header"),
        ("delay_ns,power_db\n0,0\n310,5,-1,5", "line 3 has more cells"),
        ("delay_ns;power_db\n0;0\n1.090;-1,5", "line 3: '1.090' is ambiguous"),
        ('delay_ns,power_db\n0,0\n"1,090",-1', "line 3: '1,090' is ambiguous"),
        ("delay_ns,power_db\n0,0\n#N/A,-3", "line 3: expected a plain number"),
        ("delay_ns,power_db\n0,nan", "line 2: expected a plain number"),
        ("delay_ns,power_db\n0,0\n310", "line 3: expected a plain number"),
        ("delay_s,power_db\n0,0\n310,-1", "profile.csv: a delay, in seconds"),
        ("delay_ns,delay_us,power_db\n0,0,0", "keep one"),
        (CLEAN + CLEAN, "another table"),
        pytest.param("delay_ns,power_db\n" + "1,0\n" * 300, "from 1 to 256", id="paths"),
        pytest.param("x" * 1_000_001, "limit of 1 MB", id="size"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


FORMS = {
    "loss": "Delay (ns),Power loss (dB)\n0,0\n200,2.5\n1310,11",
    "attenuation": "Tap;Delay/ns;Attenuation/dB\n1;0;0\n2;200;2,5\n3;1310;11",
    "path loss": "DelayNs,PathLossdB\n0,0\n200,2.5\n1310,11",
    "dB down": "Delay (ns),Power (dB down)\n0,0\n200,2.5\n1310,11",
    "loss beside power": "delay_ns,loss_db,power_db\n0,80,0\n200,82.5,-2.5\n1310,91,-11",
    "amplitude": "delay_ns,amplitude\n0,1\n200,0.749894\n1310,0.281838",
    "amplitude in dB": "delay_ns,Magnitude (dB)\n0,0\n200,-2.5\n1310,-11",
    "milliwatts": "delay_ns,Power (mW)\n0,1\n200,0.562341\n1310,0.0794328",
    "symbols": "k,τ_k (ns),P_k (dB)\n1,0,0\n2,200,-2.5\n3,1310,-11",
    "COST 207": "Tap,Delay (µs),Power (lin),Power (dB),Doppler category\n"
    "1,0,1,0,CLASS\n2,0.2,0.56,-2.5,GAUS1\n3,1.31,0.08,-11,GAUS2",
    "ITU header": "Tap,Channel A,,Doppler spectrum\n,Relative delay (ns),Average power (dB),\n"
    "1,0,0,Classic\n2,200,\u20132.5,Classic\n3,1 310,\u201311,Flat\n4,\u2013,\u2014,Classic\n5,,,",
    "ITU paste": "Tap Relative delay (ns) Average power (dB) Doppler spectrum\n"
    "1 0 0 Classic\n2 200 -2.5 Classic\n3 1 310 -11.0 Classic\n4 - - Classic",
    "3GPP paste": "Table B.2-2 Power delay profile\nExcess tap delay [ns] Relative power [dB]\n"
    "0 0.0\n200 -2.5\n1310 -11.0\nNOTE 1: The delay and the power are rounded\nto 5 ns and 0.1 dB.",
    "tap delay": "Tap delay (ns) Tap gain (dB)\n0 0\n200 -2.5\n1310 -11",
    "tap, delay": "Tap delay (ns) Power loss (dB) Remark\n1 0 0\n2 200 2.5 far wall\n3 1310 11",
    "tap labels": "Tap Delay (ns) Power (dB)\nTap 1 0 0\nTap 2 200 -2.5\nTap 3 1310 -11",
    "wrapped header": "Excess tap delay\n[ns]\nRelative power\n[dB]\n0 0\n200 -2.5\n1310 -11",
    "a cell a line": "Tap\nDelay [ns]\nPower [dB]\n1\n0\n0\n2\n200\n-2.5\n3\n1310\n-11",
    "quoted breaks": '"Relative\ndelay\n(ns)","Power\nloss (dB)"\n0,0\n200,2.5\n1310,11',
    "units row": "Tap,Delay,Power\n-,[ns],[dB]\n1,0,0\n2,200,-2.5\n3,1310,-11",
    "spaced units row": "Tap  Delay  Power\n  (ns)  (dB)\n--- ---\n1 0 0\n2 200 -2.5\n3 1310 -11",
    "units in cells": "delay,power\n0,0\n200ns,-2.5dB\n1.31 µs,-11 dB",
    "spaced units": "delay power\n0 ns 0 dB\n200 ns -2.5 dB\n1.31 us -11 dB",
    "aligned tabs": "delay (ns)\t\tpower (dB)\n0\t\t\t0\n200\t\t\t-2.5\n1310\t\t-11",
    "unnamed index": "\tdelay_ns\tpower_db\tnote\n0\t0\t0\t\n1\t200\t-2.5\t\n2\t1310\t-11\t",
    "thin space": "delay_ns power_db\n0 0\n200 -2.5\n1\u2009310 -11",
    "no-break space": "delay_ns;power_db\n0;0\n200;-2,5\n1\xa0310;-11",
    "comment header": "% Room 3\n% delay_ns power_db\n0 0\n200 -2.5\n1310 -11",
    "total": "Tap,Delay (ns),Power (dB)\n1,0,0\n2,200,-2.5\n3,1310,-11\nTotal,1510,2.1",
    "NLOS": "Office, LOS\ndelay_ns,power_db,kind\n0,0,NLOS\n200,-2.5,non-LOS\n1310,-11,glossy",
    "Markdown": "# Room\n\n| # | **Delay** ($\\mu$s) | Power<br>(dB) |\n|--:|:-:|---|\n"
    "| 1 | 0 | **0** |\n| 2 | 0.2 | -2.5 |\n| 3 | 1.31 | -11 |\n\nMeasured in an empty room.",
    "LaTeX": "\\begin{tabular}{|c|r|r|}\\hline\n\\textbf{Tap} & $\\tau$ (\\si{\\nano\\second}) & "
    "Power [dB] \\\\ \\hline\n1 & 0 & $0$ \\\\ % first\n2 & 200 & --2.5 \\\\\n"
    "3 & 1\\,310 & $-11$ \\\\\n\\end{tabular}\n\\caption{Delays and powers of 3 taps}",
    "rows": "Power delay profile\nTap,1,2,3\nDelay (ns),0,200,1310\nLoss (dB),0,2.5,11",
    "rows with units": "Delay;ns;0;200;1310\nPower;dB;0;-2,5;-11",
    "rows with colons": "Delays (ns): 0, 200, 1310\nPowers (dB): 0, -2.5, -11",
    "SUI, Rayleigh": "Tap 1 Tap 2 Tap 3 Units\nDelay 0 0.2 1.31 µs\n"
    "Power (omni ant.) 0 -2.5 -11 dB\n90% K-fact. (omni) 0 0 0\nDoppler 0.2 0.15 0.25 Hz",
    "MATLAB columns": "PathDelays,AveragePathGains\n0,0\n2e-7,-2.5\n1.31e-6,-11",
    "MATLAB lists": "c.PathDelays = [0 200 ...\n 1310]*1e-9; % s\n"
    "c.AveragePathGains = [0 -2.5 -11];",
    "MATLAB pairs": "f('PathDelays',1e-6*[0 .2 1.31], ...\n 'AveragePathGains',[0,-2.5,-11])",
    "a word a name": "delay_ns type mean power_db name\n0 a 1 0 first\n200 b 2 -2.5 second\n"
    "1310 c 3 -11 third",
    "full width": "delay_ns,power_db\n0,0\n200,-\uff12\uff0e\uff15\n1310,-11",
    "loss above": "Path,Loss of\ndelay (ns),power (dB)\n0,0\n200,2.5\n1310,11",
    "unnamed last column": "delay_ns,power_db,\n0,0,first\n200,-2.5,\n1310,-11,",
    "a word between": "delay_ns type power_db\n0 wall 0\n200 door -2.5\n1310 roof -11",
    "JSON": '{"delays_ns": [0, 200, 1310], "powers_db": [0, -2.5, -11]}',
}


@pytest.mark.parametrize("form", FORMS)
def test_published_and_pasted_forms(read, form):
    profile = read(FORMS[form])
    assert profile.delays == pytest.approx((0, 200e-9, 1310e-9), rel=1e-12, abs=0)
    assert profile.powers_db == pytest.approx((0, -2.5, -11), abs=1e-4)
    assert profile.line_of_sight is None


# A first tap of power 1 and K = 4, so paths of 0.8 and 0.2.
RICIAN = {
    "labels": "Tap,Delay (ns),Power (dB),Fading\n1,0,-0.969,LOS path\n1,0,-6.99,Rayleigh\n"
    "2,200,-11,Rayleigh",
    "empty tap": "Tap #,Delay [ns],Power [dB],Fading distribution\n1,0,-0.969,LOS path\n"
    ",0,-6.99,Rayleigh\n2,200,-11,Rayleigh\nNote 1: Tap #1 follows a Ricean distribution.",
    "empty delay": "Tap\tDelay (ns)\tPower (dB)\tFading\n1\t0\t-0.969\tLOS\n\t\t-6.99\tRayleigh\n"
    "2\t200\t-11\tRayleigh",
    "paste": "Tap # Delay [ns] Power in [dB] Fading distribution\n1 0 -0.969 LOS path\n"
    "0 -6.99 Rayleigh\n2 200 -11 Rayleigh\nNOTE: The first tap has K1 = 6 dB and a power of 0 dB.",
    "multirow": "Tap & Delay (ns) & Power (dB) & Type \\\\\n\\multirow{2}{*}{1} & 0 & -0.969 & "
    "Specular (LOS path) \\\\\n & 0 & -6.99 & Rayleigh \\\\\n2 & 200 & -11 & Rayleigh",
    "yes or no": "delay_ns,power_db,LOS?\n0,-0.969,Yes\n0,-6.99,no\n200,-11,",
    "flags": "delay_ns,power_db,is_nlos\n0,-0.969,0\n0,-6.99,1\n200,-11,1",
    "camel case": "delay_ns,power_db,isLOS\n0,-0.969,TRUE\n0,-6.99,FALSE\n200,-11,FALSE",
    "remark": "delay_ns,power_db,remark\n0,-0.969,line-of-sight\n0,-6.99,NLOS\n200,-11,wall",
    "K in dB": "delay_ns,power_db,K-factor (dB)\n0,0,6.0206\n200,-11,-inf",
    "K linear": "Delay (ns) Power (dB) Rician K factor (linear)\n0 0 4\n200 -11",
    "K and Rice": "delay_ns,power_db,Doppler spectrum,K_dB\n0,0,Rice,6.0206\n200,-11,Classic,-",
    "K in a label": "delay_ns,power_db,fading\n0,0,Rician (K = 6.0206 dB)\n200,-11,Rayleigh",
    "K already split": "delay_ns,power_db,type,K (dB)\n0,-0.969,LOS,6\n0,-6.99,,\n200,-11,,",
    "SUI": ",Tap 1,Tap 2,Units\nDelay,0,0.2,µs\nPower (omni),0,-11,dB\nK Factor (omni),4,0,\n"
    "Doppler,0.4,0.3,Hz\nAntenna correlation: 0.4",
    "one label in a row": "Delay (ns),0,0,200\nPower (dB),-0.969,-6.99,-11\nFading,LOS,,",
    "labels in a row": "Delay (ns) 0 0 200\nPower (dB) -0.969 -6.99 -11\nLOS yes no no",
    "MATLAB": "PathDelays = [0 2e-7];\nAveragePathGains = [0 -11];\nKFactor = [4 0];",
}


@pytest.mark.parametrize("form", RICIAN)
def test_a_rician_tap_is_a_line_of_sight_and_a_rayleigh_path(read, form):
    profile = read(RICIAN[form])
    assert profile.delays == pytest.approx((0, 0, 200e-9), rel=1e-12, abs=0)
    assert profile.powers_db == pytest.approx((-0.969, -6.99, -11), abs=1e-3)
    assert profile.line_of_sight == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Tap # Normalized delay Power in [dB]\n1 0.0000 -13.4\n2 0.3819 0", "delay spread"),
        ("Tap Delay (ns) Power (dB) Delay (ns) Power (dB)\n1 0 0 0 0", "side by side"),
        ("Delay 0 1 us\nPower (omni) 0 -5 dB\nPower (30°) 0 -11 dB", "side by side"),
        ("delay_ns,power_db,power_linear\n0,0,1\n5,-3,0.9", "keep one"),
        ("delay_ns,tx_power_dbm,loss_db\n0,20,80\n5,20,83", "keep one"),
        ("tap,delay_ns,power_db\n1,0,0\n2,5,-1\n1,0,0\n2,9,-4", "line 4 belongs to another"),
        ("model,delay_ns,power_db\nA,0,0\nA,5,-1\nB,0,0", "line 4 belongs to another"),
        ("delay_ns,power_db\n0,0\nNOTE: more\n5,-1", "line 4: a path follows"),
        ("delay_ns,power_db\n0,0\n5,-", "line 3: expected a plain number"),
        ("delay_ns,power_db\n0,0\n5 ns -3 dB", "line 3: expected a plain number"),
        ("delay_ns,power_db\n0,0\n5\u00b2,-3", "line 3: expected a plain number"),
        ("delay_ns,loss_db\n0,0\n5,-3", "line 3: a loss of -3 .* is ambiguous"),
        ("delay_ns,Gain/loss (dB)\n0,0\n5,3", "as a gain or as a loss"),
        ("delay_ns,gain_linear\n0,1", "unit of column 'gain_linear'"),
        ("delay_ns,amplitude\n0,0\n5,-3", "unit of column 'amplitude'"),
        ("delay,power_db\n5 ns,0\n9,-3", "line 3: the unit of column 'delay'"),
        ("delay_ns,power\n0,1 mW\n9,-3 dB", "unit of column 'power'"),
        ("Delay (x10 ns),power_db\n0,0", "multiplier"),
        ("Odd delay (ns) Power (dB) Phase\n0 0 5\n9 -3 7", "line 2: 3 cells do not fit"),
        ("Delay (ns) Loss (dB) Phase\n0 0 5\n90 3 7\n1 200 9", "line 4: '1 200' is one number"),
        ("Delay (ns)\nLoss (dB)\n0\n200\n1310\n0\n2\n11", "one cell a line"),
        ("Delay (ns),0,5,9\nPower (dB),n/a,-1,-2", "line 2: expected a plain number"),
        ("delay_ns = [0; 1,5]\npower_db = [0; -3,5]", "line 1: the commas in delay_ns"),
        ("Cluster PAS Normalized Delay Power (dB) AOD\nLaplacian 0 -13.5 0", "delay spread"),
        ("Delay (ns),0,5,9\nPower (dB),0,-1", "line 2: .* has 2 values"),
        ("Delay (ns) 0 5\n9 12\nPower (dB) 0 -1\n-2 -3", "line 2: these values have no name"),
        ("PathDelays = [0 1]*Ts;\nAveragePathGains = [0 -3];", "line 1: PathDelays is a formula"),
        ("delay_ns,power_db,Doppler\n0,0,RICE\n5,-2,CLASS", "line 2: a Rician tap needs its K"),
        ("delay_ns,power_db,fading\n0,0,LOS\n5,-2,LOS", "line 3: taps 1 and 2 both"),
        ("delay_ns,power_db,K (dB)\n0,0,9\n5,-2,0", "line 3: taps 1 and 2 both"),
        ("delay_ns,power_db,K\n0,0,9\n5,-2,", "line 2: the unit of the K-factor"),
        ("delay_ns,power_db,K (dB),fading\n0,0,9,Rayleigh", "line 2: .* marked as Rayleigh"),
        ("delay_ns,power_db,LOS/NLOS\n0,0,1", "line 2: '1' .* is ambiguous"),
        ("delay_ns,power_db,note\n0,0,just after LOS", "line 2: .* is ambiguous"),
        ("delay_ns,power_db,fading\n0,0,Nakagami", "not modelled"),
        ("delay_ns,power_db\n0,0\nNOTE: Tap 1 is LOS.", "line 3: this speaks of"),
        ("K-factor: 9 dB\ndelay_ns,power_db\n0,0", "line 1: this speaks of"),
        ("PathDelays=[0 1e-7]\nAveragePathGains=[0 -3]\nKFactor=4", "line 3: this speaks of"),
    ],
)
def test_an_ambiguous_table_is_refused_with_its_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("LineOfSight", "1", "0"),
        ("LOSflag", "1", "0"),
        ("Direct path", "yes", "no"),
        ("Rayleigh", "no", "yes"),
        ("Fading", "no", "yes"),
        ("Doppler spectrum", "DIRECT", "CLASS"),
        ("kind", "LineOfSight", "NonLineOfSight"),
        ("kind", "L.O.S.", ""),
        ("RicianK_dB", "9", ""),
        ("Tap K (dB)", "9", ""),
        ("K (linear)", "inf", "0"),
    ],
)
def test_no_spelling_of_a_line_of_sight_is_ignored(read, name, first, second):
    assert read(f"delay_ns,power_db,{name}\n5,-3,{second}\n0,0,{first}").line_of_sight == 1


TAPS = st.lists(
    st.tuples(st.integers(0, 99_999), st.integers(0, 400)),
    min_size=2,
    max_size=12,
    unique_by=lambda tap: tap[0],
).map(sorted)
ROW_STYLES = st.sampled_from(
    [("", d, "") for d in (",", ";", "\t", "\t\t", " ", "   ")]
    + [("| ", " | ", " |"), ("", " & ", r" \\")]
)


@given(TAPS, ROW_STYLES, st.booleans(), st.booleans(), st.booleans(), st.sampled_from(["", " "]))
def test_layouts_combine(read, taps, style, is_loss, in_rows, numbered, gap):
    start, delimiter, end = style
    gap = gap and "\N{NARROW NO-BREAK SPACE}"
    rows = [["Tap", "Relative delay (ns)", "Path loss [dB]" if is_loss else "Average power [dB]"]]
    for number, (delay, loss) in enumerate(taps, 1):
        level = loss / 10 if is_loss else -loss / 10
        rows.append([str(number), f"{delay:,}".replace(",", gap), str(level)])
    rows = [row if numbered else row[1:] for row in rows]
    rows = zip(*rows, strict=True) if in_rows else rows
    profile = read("\n".join(start + delimiter.join(row) + end for row in rows))
    assert profile == DelayProfile([d / 1e9 for d, _ in taps], [-loss / 10 for _, loss in taps])


@given(TAPS, st.integers(-200, 400), st.data())
def test_a_k_factor_keeps_the_power_of_its_tap(read, taps, k_tenths, data):
    at = data.draw(st.integers(0, len(taps) - 1))
    rows = [f"{d},{p / 10},{k_tenths / 10 if i == at else ''}" for i, (d, p) in enumerate(taps)]
    profile = read("\n".join(["delay_ns,power_db,K (dB)", *rows]))
    steady, scattered = profile.powers_db[at : at + 2]
    assert profile.line_of_sight == at
    assert profile.delays[at] == profile.delays[at + 1]
    assert steady - scattered == pytest.approx(k_tenths / 10)
    total = 10 * math.log10(10 ** (steady / 10) + 10 ** (scattered / 10))
    assert total == pytest.approx(taps[at][1] / 10, abs=1e-9)


@given(st.sampled_from([*FORMS.values(), *RICIAN.values()]), st.data())
def test_a_damaged_table_is_read_or_refused_by_name(read, text, data):
    at = data.draw(st.integers(0, len(text)))
    patch = data.draw(st.text('0 9,;\t\n|&"-[]\\', max_size=3))
    try:
        read(text[:at] + patch + text[at + data.draw(st.integers(0, 20)) :])
    except ValueError as error:
        assert "profile.csv" in str(error)


@pytest.mark.parametrize(
    "piece", ["delay_ns,power_db\n", "delay power ", "1", "1 ", ",", '"a\n', "[(", "delay=[", "#\n"]
)
def test_a_large_file_is_refused_quickly(read, piece):
    start = time.process_time()
    with pytest.raises(ValueError, match=r"profile\.csv"):
        read("delay_ns,power_db\n" + piece * (990_000 // len(piece)))
    assert time.process_time() - start < 5


@pytest.mark.parametrize("name", ["room.md", "room.tex", "room.DAT", "room.m"])
def test_a_channel_with_any_suffix_is_a_file(tmp_path, name):
    (tmp_path / name).write_text(CLEAN)
    assert read_channel(name, tmp_path) == EXPECTED
    assert read_channel("tdl-a", tmp_path) == "tdl-a"
