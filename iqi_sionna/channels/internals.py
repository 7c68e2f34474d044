"""All that the package takes from the private attributes of Sionna's channel models.

`tests/backend/test_private_names.py` fails when one of them changes its name or its meaning.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from keras import ops
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import CDL, TDL, SystemLevelChannel

from iqi_sionna.backend.tensors import Tensor

# The only attribute of a CDL that changes when its `delay_spread` is set.
DELAY_SPREAD_ATTRIBUTE = "_delay_spread"


def doppler_at_max_speed(model: TDL | CDL) -> Tensor:
    """The largest Doppler shift, in Hz and in double precision."""
    if isinstance(model, TDL):
        return ops.cast(model._max_doppler, "float64") / (2 * np.pi)
    # Sionna 1 and 2 keep the wavelength in different places.
    wavelength = getattr(model, "_cir_sampler", model)._lambda_0
    return ops.cast(model._max_speed * wavelength**-1, "float64")


def lacks_topology(model: ChannelModel) -> bool:
    """Whether `model` still needs a call of `set_topology`."""
    return isinstance(model, SystemLevelChannel) and not model._set_topology_called


def dataset_frames(dataset: CIRDataset) -> Iterator[tuple[Tensor, Tensor]]:
    """One pass over the generator itself, as the dataset repeats it without telling where."""
    return iter(dataset._cir_generator())


@contextmanager
def serving(dataset: CIRDataset, a: Tensor, tau: Tensor) -> Iterator[None]:
    """Within, the dataset's next batch is this one, so that a subclass's call still gets it."""
    before = dataset._iter, dataset._batch_size
    dataset._iter, dataset._batch_size = iter([(a, tau)]), len(a)
    try:
        yield
    finally:
        dataset._iter, dataset._batch_size = before


@contextmanager
def without_large_scale_fading(model: ChannelModel) -> Iterator[None]:
    """Switch off path loss and shadowing, for which Sionna only has constructor arguments."""
    if not isinstance(model, SystemLevelChannel):
        yield
        return
    scenario = model._scenario
    before = scenario._enable_pathloss, scenario._enable_shadow_fading
    scenario._enable_pathloss = scenario._enable_shadow_fading = False
    try:
        yield
    finally:
        scenario._enable_pathloss, scenario._enable_shadow_fading = before
