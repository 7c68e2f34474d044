"""Learning curves of a blind receiver's estimates: the metric `estimates`."""

from typing import Any

import numpy as np

from iqi_sionna._support.warnings import recorded
from iqi_sionna.backend.devices import on_device
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.planning import sizing
from iqi_sionna.simulation.planning.plan import PointPlan
from iqi_sionna.simulation.results.result import LearningCurve, Result

# Percentiles need every frame's curve in memory.
MAX_VALUES = 2_000_000


def planned_learning_curves(
    plans: list[PointPlan], stop: Stop, resources: Resources
) -> list[LearningCurve]:
    """Return empty curves for these points, and refuse those that can have none."""
    if stop.frames is None:
        raise ValueError("the metric 'estimates' needs a number of frames under [stop]")
    if resources.workers or resources.scheduler:
        raise ValueError("the metric 'estimates' runs in one process: drop workers and scheduler")
    curves = []
    for plan in plans:
        point, spec = plan.point, plan.spec
        sizing.fitting(plan.frame, resources.memory_gb, resources.batch_size or 1)
        if not (spec and spec.receiver.kind.scalar_model) or point.rx_irr_db[0] is None:
            raise ValueError(
                "the metric 'estimates' needs receiver pb or rx-only, and RX imbalance"
            )
        if stop.frames * spec.frame.grid.num_blocks > MAX_VALUES:
            raise ValueError(f"for the metric 'estimates', frames x blocks is at most {MAX_VALUES}")
        has_several = sum(each.point.label == point.label for each in plans) > 1
        label = f"{point.label}, {point.x:g}" if has_several else point.label
        curves.append(
            LearningCurve(label=label, settings=point.settings, frames=stop.frames, percentiles={})
        )
    return curves


def measure_learning_curves(
    result: Result, plans: list[PointPlan], resources: Resources, device: str
) -> None:
    """Fill in the percentiles, of the first RX antenna."""
    # These load the backend.
    from iqi_sionna.backend.stream import keeping_generators
    from iqi_sionna.simulation.counting.counter import Counter

    with keeping_generators(), on_device(device), recorded(mute=True) as log:
        counter, measured = Counter(), []
        for plan, curve in zip(plans, result.learning_curves, strict=True):
            size = sizing.batch_size_for(plan, (), resources)
            counter.describe(plan.number, plan.job, size)
            batches = range(-(-curve.frames // size))
            found = [counter.track(result.seed, batch, size, plan.number) for batch in batches]
            percentiles = _percentiles(found, curve.frames, plan.spec)
            measured.append(curve.model_copy(update={"percentiles": percentiles}))
    result.add_warnings(log)
    result.learning_curves = measured


def _percentiles(found: list[Any], frames: int, spec: Any) -> dict[str, Any]:
    def gathered(name: str) -> Any:
        values = np.concatenate([getattr(each, name) for each in found])[:frames, 1:]
        return values[..., 0] if values.ndim == 3 else values

    tx, rx = spec.tx_iqi.imbalances[0], spec.rx_iqi.imbalances[0]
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
