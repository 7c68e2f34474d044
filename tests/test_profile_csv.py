import pytest
from hypothesis import given
from hypothesis import strategies as st

from iqi_sionna import DelayProfile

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
