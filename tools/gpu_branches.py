"""Runs the code that is meant for a GPU on a machine without one."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest.mock import patch


@contextmanager
def as_on_gpu() -> Iterator[None]:
    """Within, the package's loaded modules take their branches for a GPU."""
    with ExitStack() as patches:
        for name, module in list(sys.modules.items()):
            if name.startswith("iqi_sionna") and "is_on_gpu" in vars(module):
                patches.enter_context(patch.object(module, "is_on_gpu", lambda: True))
        yield
