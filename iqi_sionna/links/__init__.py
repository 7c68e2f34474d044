"""End-to-end links, as Keras models that Sionna's `sim_ber` can run."""

import iqi_sionna.backend.tensors  # noqa: F401 (it chooses Keras's backend, so it comes first)
from iqi_sionna.links.coherent import CoherentLink
from iqi_sionna.links.differential import DifferentialLink
from iqi_sionna.links.grid import make_resource_grid
from iqi_sionna.links.link import Link as Link

__all__ = ["CoherentLink", "DifferentialLink", "make_resource_grid"]
