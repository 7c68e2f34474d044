"""End-to-end links, as Keras models that Sionna's `sim_ber` can run."""

from iqi_sionna.links.coherent import CoherentLink
from iqi_sionna.links.differential import DifferentialLink
from iqi_sionna.links.grid import make_resource_grid

__all__ = ["CoherentLink", "DifferentialLink", "make_resource_grid"]
