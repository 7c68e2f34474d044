"""BER campaigns: experiments, the runner, results and plots. Only running loads TensorFlow."""

from iqi_sionna.simulation.execution.link_sweep import sweep
from iqi_sionna.simulation.execution.runner import run
from iqi_sionna.simulation.output.plots import plot
from iqi_sionna.simulation.output.points import Point
from iqi_sionna.simulation.output.results import Result, load_result
from iqi_sionna.simulation.output.tables import rows
from iqi_sionna.simulation.spec.experiment import Experiment
from iqi_sionna.simulation.spec.experiment_file import load_experiment

__all__ = [
    "Experiment",
    "Point",
    "Result",
    "load_experiment",
    "load_result",
    "plot",
    "rows",
    "run",
    "sweep",
]
