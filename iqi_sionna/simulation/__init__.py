"""BER campaigns: experiments, the runner, results and plots. Only running loads TensorFlow."""

from iqi_sionna.simulation.experiment import Experiment
from iqi_sionna.simulation.experiment_file import load_experiment
from iqi_sionna.simulation.link_sweep import sweep
from iqi_sionna.simulation.plots import plot
from iqi_sionna.simulation.results import Point, Result, load_result
from iqi_sionna.simulation.runner import run
from iqi_sionna.simulation.tables import rows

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
