"""Learning curves of a blind receiver's estimates: the metric `estimates`."""

from typing import Any

import numpy as np

from iqi_sionna._support.warnings import recorded
from iqi_sionna.simulation.execution import sizing
from iqi_sionna.simulation.execution.devices import on_device
from iqi_sionna.simulation.output.results import LearningCurve, Result
from iqi_sionna.simulation.spec.experiment import Planned
from iqi_sionna.simulation.spec.resources import Resources
from iqi_sionna.simulation.spec.stop import Stop

# Percentiles need every frame's curve in memory.
MAX_VALUES = 2_000_000


def planned_learning_curves(
    plan: list[Planned], stop: Stop, resources: Resources
) -> list[LearningCurve]:
    """Empty curves for these points, or an error if they have none."""
    if stop.frames is None:
        raise ValueError("the metric 'estimates' needs a number of frames under [stop]")
    if resources.workers or resources.scheduler:
        raise ValueError("the metric 'estimates' runs in one process: drop workers and scheduler")
    curves = []
    for label, x, settings, *_ in plan:
        sizing.fitting(sizing.footprint(settings), resources.memory_gb, resources.batch_size or 1)
        if not settings.kind.scalar_model or settings.irrs_db("rx")[0] is None:
            raise ValueError(
                "the metric 'estimates' needs receiver pb or rx-only, and RX imbalance"
            )
        if stop.frames * settings.frame_blocks > MAX_VALUES:
            raise ValueError(f"for the metric 'estimates', frames x blocks is at most {MAX_VALUES}")
        name = f"{label}, {x:g}" if sum(each.label == label for each in plan) > 1 else label
        curves.append(
            LearningCurve(
                label=name, settings=settings.values(), frames=stop.frames, percentiles={}
            )
        )
    return curves


def measure_learning_curves(
    result: Result, plan: list[Planned], resources: Resources, device: str
) -> None:
    """Fill in the percentiles, of the first RX antenna."""
    with on_device(device), recorded(mute=True) as log:
        measured = [
            _percentiles(planned, result.seed, curve.frames, resources)
            for planned, curve in zip(plan, result.courses, strict=True)
        ]
    # The start-up phase is what is being watched here, so a short warm-up is no cause to warn.
    result.add_warnings(message for message in log if "warm-up" not in message)
    result.courses = [
        curve.model_copy(update={"percentiles": percentiles})
        for curve, percentiles in zip(result.courses, measured, strict=True)
    ]


def _percentiles(planned: Planned, seed: int, frames: int, resources: Resources) -> dict[str, Any]:
    from iqi_sionna.simulation.execution.stage_counter import track_batches

    settings = planned.settings
    frame = sizing.footprint(settings)
    size = resources.batch_size or sizing.batch_size(frame, resources.memory_gb, "cpu")
    found = track_batches(settings, seed, range(-(-frames // size)), size)

    def gathered(name: str) -> Any:
        values = np.concatenate([getattr(each, name) for each in found])[:frames, 1:]
        return values[..., 0] if values.ndim == 3 else values

    tx, rx = settings.imbalances("tx")[0], settings.imbalances("rx")[0]
    values = {
        "gamma_r": np.abs(gathered("gamma_r") / (rx.gamma_r or 1) - 1),
        "rx_irr_db": np.minimum(gathered("rx_irr_db"), 200),
    }
    if tx.beta and not np.isnan(gathered("gamma_t_squared")).any():
        values["gamma_t_squared"] = np.abs(gathered("gamma_t_squared") / tx.gamma_t**2 - 1)
        values["tx_irr_db"] = np.minimum(gathered("tx_irr_db"), 200)
    return {
        name: tuple(np.percentile(x.astype(float), [10, 50, 90], axis=0).round(6).tolist())
        for name, x in values.items()
    }
