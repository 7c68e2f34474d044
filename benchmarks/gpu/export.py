"""Traces links as they are traced for a GPU, and writes their programs for `compile.py`.

Usage: export.py FOLDER [NAME...], where a name picks the case of exactly that name.
"""

import hashlib
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from iqi_sionna.backend.tensors import compiled
from iqi_sionna.layers import PreDistorter
from iqi_sionna.links import DifferentialLink
from iqi_sionna.links.pipeline.pipeline import Pipeline
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.spec.footprint import footprint
from iqi_sionna.spec.receivers import RECEIVERS
from tools.gpu_branches import as_on_gpu

FRAMES = 1024
LINK = {"receiver": "wl", "tx_iqi": "severe", "rx_iqi": "severe", "channel": "itu-va"}
LINK |= {"speed_kmh": 200, "snr_db": 20, "blocks": 100, "warmup_blocks": 100}
LINK |= {"domain": "frequency"}
TIME = {"domain": "time"}
SYNC = {"cfo_hz": 25e3, "linewidth_hz": 100, "sync": "blind", **TIME}
TRACKING = {"receiver": "coherent-wl", "modulation": "64qam", "tracking_pilots": 4}
DENSE_PSK = {"receiver": "pair", "modulation": "16psk"}
SMOOTHER = {"receiver": "pair-smoother", "rx_antennas": 2, "coderate": 0.5}
DENSE_QAM = {"receiver": "coherent-wl", "modulation": "256qam", "blocks": 200, "warmup_blocks": 0}
SHORT = {"receiver": "coherent-wl", "channel": "cdl-c", "blocks": 6, "warmup_blocks": 0}
MANY_TAPS = TIME | {"receiver": "differential", "channel": "tdl-a", "rx_antennas": 4}
NO, STREAM = tf.constant(0.01), tf.constant([1, 2, 3], tf.int64)
# The text of each program, and the bytes that we reckon for all of them.
Case = tuple[list[str], float | None]


def program(function: Callable[..., Any], *inputs: Any) -> tuple[str, Any]:
    """Its StableHLO, and stand-ins for its outputs. Nothing is run."""
    leaves = [tf.zeros(x.shape, x.dtype) for x in tf.nest.flatten(inputs)]
    flat: Any = compiled(lambda *tensors: function(*tf.nest.pack_sequence_as(inputs, tensors)))
    outputs = flat.get_concrete_function(*leaves).structured_outputs
    return flat.experimental_get_compiler_ir(*leaves)(stage="stablehlo"), outputs


def pipeline(changes: dict[str, Any]) -> tuple[Pipeline, float]:
    spec = Settings(**LINK | changes).link()
    return Pipeline(spec), FRAMES * footprint(spec, "sampling" in changes).gpu_bytes


def whole(**changes: Any) -> Case:
    """As a `Link` runs it."""
    link, reckoned = pipeline(changes)

    def run(no: Any, stream: Any, values: Any) -> Any:
        return link.compiled(FRAMES, no, None, stream, values, link.piece_size(False))

    return [program(run, NO, STREAM, link.mixer_values())[0]], reckoned


def staged(**changes: Any) -> Case:
    """As `run` and `sweep` do."""
    (link, reckoned), texts = pipeline(changes), []

    def run(function: Callable[..., Any], *inputs: Any) -> Any:
        text, outputs = program(function, *inputs)
        texts.append(text)
        return outputs

    if "sampling" in changes:
        paths, _ = run(partial(link.draw.deep_fades, FRAMES, float(NO)), STREAM)
        draw = run(partial(link.draw.run, FRAMES), paths, STREAM)
    else:
        draw = run(partial(link.draw.run, FRAMES, None), STREAM)
    signal = run(link.transmit.run, draw.bits, draw.channel, STREAM)
    y = run(link.receive.run, signal, draw.noise, NO, STREAM)
    llrs = run(link.detect.run, y, NO, *[] if link.detect.is_blind else [draw.channel])
    run(link.score.run, draw.bits, llrs)
    return texts, reckoned


def training_step() -> Case:
    """A pre-distorter learns from the LLRs of `wl`, so the gradient goes through the whole link."""
    mixers = {"tx_iqi": "severe", "rx_iqi": "severe", "predistorter": PreDistorter(trainable=True)}
    link = DifferentialLink("wl", hard_out=False, **mixers)
    (optimizer := keras.optimizers.Adam()).build(link.trainable_variables)

    def step(snr_db: Any) -> Any:
        with tf.GradientTape() as tape:
            bits, llrs = link(FRAMES, snr_db=snr_db)
            loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(bits, llrs))
        optimizer.apply(tape.gradient(loss, link.trainable_variables))
        return loss

    return [compiled(step).experimental_get_compiler_ir(NO)(stage="stablehlo")], None


def cases() -> Iterator[tuple[str, Callable[[], Case]]]:
    for name in RECEIVERS:
        yield f"`{name}`", partial(whole, receiver=name)
    for name in RECEIVERS:
        yield f"`{name}`, time domain", partial(whole, receiver=name, **TIME)
    yield "`wl`, offsets and sync", partial(whole, **SYNC)
    yield "`coherent-wl`, 64QAM, tracking pilots", partial(whole, **SYNC, **TRACKING)
    yield "`wl`, default domain", partial(whole, domain="auto")
    yield "`wl`, paths beyond the prefix", partial(whole, domain="auto", channel="etu")
    yield "`wl`, coded", partial(whole, coderate=0.5)
    yield "`wl`, static, 4 RX antennas", partial(whole, speed_kmh=0, rx_antennas=4)
    yield "`wl`, TDL-A", partial(whole, channel="tdl-a")
    yield "`wl`, CDL-C", partial(whole, channel="cdl-c")
    yield "`wl`, in stages", staged
    yield "`wl`, deep fades, in stages", partial(staged, sampling="deep-fades")
    yield "`wl`, offsets and sync, in stages", partial(staged, **SYNC)
    yield "`genie`, coded, in stages", partial(staged, receiver="genie", coderate=0.5)
    yield "`pair`, 16PSK, coded, in stages", partial(staged, **DENSE_PSK, coderate=0.9)
    yield "`pair-smoother`, 2 RX antennas, coded, in stages", partial(staged, **SMOOTHER)
    yield "`coherent-wl`, 256QAM, coded, in stages", partial(staged, **DENSE_QAM, coderate=0.3)
    yield "`coherent-wl`, CDL-C, 7 blocks, in stages", partial(staged, **SHORT)
    yield "`differential`, TDL-A, time domain, 4 RX antennas", partial(whole, **MANY_TAPS)
    yield "`wl`, a training step", training_step


def export(name: str, case: Case, folder: Path) -> dict[str, Any]:
    texts, reckoned = case
    files = [f"{hashlib.sha256(text.encode()).hexdigest()[:12]}.mlir" for text in texts]
    for file, text in zip(files, texts, strict=True):
        (folder / file).write_text(text)
    return {"name": name, "programs": files, "reckoned_bytes": reckoned}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    root, known = Path(sys.argv[1]), {name.replace("`", ""): (name, make) for name, make in cases()}
    root.mkdir(parents=True, exist_ok=True)
    with as_on_gpu():
        chosen = [known[name] for name in sys.argv[2:] or known]
        listed = [export(name, make(), root) for name, make in chosen]
    (root / "cases.json").write_text(json.dumps(listed, indent=1))
