"""Each guide runs from top to bottom, draws its pictures, and shows what its text says."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit
from sionna.phy import config
from support import ROOT

from iqi_sionna import DelayProfile, theory
from iqi_sionna.links import DifferentialLink
from iqi_sionna.recordings import measure
from iqi_sionna.simulation import load_result, run
from tools.run_pages import GUIDES, pictures, run_page

pytestmark = pytest.mark.usefixtures("scratch_folder")


def follow(name):
    (page,) = (page for page in GUIDES if page.stem == name)
    names, shown = run_page(page), pictures(page)
    assert shown and all(Path(picture.name).stat().st_size > 10_000 for picture in shown)
    return names


def bers(result, label):
    return np.array([point.ber.value for point in result.curve(label)])


def test_every_guide_has_a_test():
    # That of the guide to Sionna 2 is in `on_torch`.
    names = [page.stem.replace("-", "_") for page in GUIDES if page.stem != "sionna-2"]
    assert all(f"test_{name}" in globals() for name in names)


@pytest.mark.statistical
def test_sionna_link():
    names = follow("sionna-link")
    perfect, good, poor = (bers(names["result"], label)[-1] for label in names["links"])
    assert perfect < good < 2 * perfect and poor > 4 * perfect
    assert names["errors"][0] > 2000 and names["errors"][1] == 0


@pytest.mark.statistical
def test_coherent():
    names = follow("coherent")
    result, gap = names["result"], names["gap"]
    assert gap.low > 0 and gap.value == pytest.approx(0.8, abs=0.2)
    assert all(
        bers(result, f"{x}, ignores the image").min() > 0.03 for x in ("differential", "coherent")
    )
    pair, coherent = (
        bers(result, "differential, pair"),
        bers(result, "coherent, estimates the image"),
    )
    # The curves cross near 2e-3, where the point at 16 dB lies.
    assert np.all(pair[:4] > coherent[:4]) and np.all(pair[5:] < coherent[5:])
    np.testing.assert_allclose([pair[4], coherent[4]], 2e-3, rtol=0.2)


@pytest.mark.statistical
def test_your_radio(capfd):
    follow("your-radio")
    quoted = (ROOT / "docs/guides/your-radio.md").read_text().split("```text\n")[1].split("```")[0]
    assert set(quoted.splitlines()) <= set(capfd.readouterr().out.splitlines())
    clean = measure("clean.cf32")
    assert clean["irr_db_low"] > 65 and clean["dc_offset_db"] < -60
    mine, perfect = (load_result(f"results/{name}-mixer") for name in ("my", "perfect"))
    assert bers(mine, "differential").min() > 1e-3
    loss = mine.snr_at("wl", 1e-3).value - perfect.snr_at("differential", 1e-3).value
    assert loss == pytest.approx(0.5, abs=0.2)


@pytest.mark.statistical
def test_tolerances():
    names = follow("tolerances")
    yields, devices = names["yields"], names["devices"]
    for label in devices.labels:
        irrs = np.ravel([point.rx_irr_db for point in devices.curve(label)])
        expected = np.mean(theory.ber(25, 2, rx_irr_db=irrs) <= 1e-3)
        assert 0.2 < expected == pytest.approx(devices.yield_at(label, 1e-3).value, abs=0.16)
    assert [each.value for each in yields.values()] == pytest.approx([0.26, 0.9, 1], abs=0.05)
    assert yields["pair"].low == pytest.approx(0.93, abs=0.005)
    points = {
        (p.settings["receiver"], p.x, p.settings["rx_phase_deg"]): p.ber.value
        for p in load_result("results/map").points
    }
    assert points["differential", 1, 0] == pytest.approx(6e-3, rel=0.1)
    assert points["differential", 0, 6] < 6e-3 < points["differential", 1, 3]
    for name in ("wl", "pair"):
        own = [ber for (receiver, *_), ber in points.items() if receiver == name]
        assert max(own) < min(6e-3, 1.1 * min(own))


@pytest.mark.statistical
def test_measured_channel():
    names = follow("measured-channel")
    inside = abs(names["frequencies"]) < 2.5e6
    delays = names["kept"] / 20e6
    again = names["taps"] @ np.exp(-2j * np.pi * np.outer(delays, names["frequencies"][inside]))
    measured = names["measured"][..., inside]
    assert np.linalg.norm(again - measured) < 0.06 * np.linalg.norm(measured)
    replayed, profile = (bers(names["result"], label) for label in names["links"])
    assert replayed[-1] / profile[-1] == pytest.approx(3, rel=0.35)
    # Exact theory has 1.41 for a link without imbalance, whose BER is lower and falls faster.
    assert 1.25 < replayed[0] / profile[0] < 1.41
    saved = DelayProfile.read_csv("room.csv")
    np.testing.assert_allclose(saved.powers, names["profile"].powers, rtol=0.01)


@pytest.mark.long
def test_train():
    names = follow("train")
    assert np.abs(names["learnt"] - names["true"]).max() < 0.04
    plain, trained, wl, perfect = (bers(names["result"], label) for label in names["links"])
    np.testing.assert_allclose(trained[:2], theory.exact_ber([10, 15], 2), rtol=0.12)
    np.testing.assert_allclose(trained[:3], perfect[:3], rtol=0.1)
    assert np.all(trained < wl) and np.all(wl < plain)


@pytest.mark.statistical
def test_detector():
    names = follow("detector")
    result, detector = names["result"], names["detector"]
    gap = result.gap_db("differential", "decision feedback", 2e-3)
    assert gap.value == pytest.approx(0.6, abs=0.1)
    assert np.all(bers(result, "decision feedback") > bers(result, "coherent, known channel"))
    config.seed = 1
    link = DifferentialLink(detector, hard_out=False, **names["frame"])
    bits, llrs = (x.numpy() for x in link(100, snr_db=14))
    stated = np.mean(expit(-abs(llrs)))
    assert np.mean((llrs > 0) != (bits > 0)) / stated == pytest.approx(1.5, abs=0.15)


@pytest.mark.long
def test_cluster():
    names = follow("cluster")
    alone, spread = (
        [(point.frames, point.bit_errors) for point in result.points]
        for result in (run(names["study"]), names["result"])
    )
    assert spread == alone and alone[0][0] == 400
