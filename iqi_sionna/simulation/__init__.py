"""BER campaigns: experiments, the runner, results and plots. Only running loads TensorFlow."""

from iqi_sionna.simulation.experiment.experiment import Experiment
from iqi_sionna.simulation.experiment.experiment_file import load_experiment
from iqi_sionna.simulation.link_sweep import sweep
from iqi_sionna.simulation.plots.plots import plot
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.results.run_file import load_result
from iqi_sionna.simulation.results.tables import rows
from iqi_sionna.simulation.runner import run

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
