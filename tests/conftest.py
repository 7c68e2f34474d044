import gc
import os
import sys
from unittest.mock import patch

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from hypothesis import settings

from iqi_sionna.backend import TORCH, backend_name, load_backend, select_keras_backend
from iqi_sionna.plugins.registry import registered
from iqi_sionna.simulation.workers import compile_cache
from iqi_sionna.simulation.workers.compile_cache import VARIABLE

select_keras_backend()
# These are about one backend itself. All other tests run on both.
_ON_TENSORFLOW = [
    "backend/test_options.py",
    "backend/test_private_names.py",
    "simulation/test_gpu.py",
]
collect_ignore = _ON_TENSORFLOW if backend_name() == TORCH else ["on_torch"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Tests of few frames spend their time compiling, which is twice as fast without optimising."""
    wanted = config.option.markexpr.replace("not statistical", "").replace("not long", "")
    if wanted and "statistical" not in wanted and "long" not in wanted:
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    if hasattr(config, "cache") and "PYTEST_XDIST_WORKER" not in os.environ:
        # Tests compile the same programs again and again, within a run and from run to run.
        with patch.dict(os.environ, {VARIABLE: str(config.cache.mkdir("compiled"))}):
            compile_cache.trim()
            flags = compile_cache.environment("tests").get("TF_XLA_FLAGS")
        os.environ.update({"TF_XLA_FLAGS": flags} if flags else {})


def _taking_tensors(reduction):
    def reduce(x, *args, **kwargs):
        is_in_test = sys._getframe(1).f_code.co_filename.startswith(os.path.dirname(__file__))
        return reduction(np.asarray(x) if is_in_test else x, *args, **kwargs)

    return reduce


if backend_name() == TORCH:
    # NumPy would call a tensor's own method, with arguments that PyTorch refuses. Only the tests
    # get this help, so that the package and the manual's code cannot rely on it.
    for name in ("all", "any", "max", "mean", "min", "std", "sum", "var"):
        setattr(np, name, _taking_tensors(getattr(np, name)))


def pytest_runtest_setup(item):
    if backend_name() == TORCH and item.get_closest_marker("tensorflow"):
        pytest.skip("it is about TensorFlow itself")


def pytest_runtest_teardown():
    # TensorFlow never frees its graphs, and each collection would walk them all again.
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def own_compile_cache(tmp_path_factory):
    """One for all of xdist's workers, whose folders lie side by side."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ[VARIABLE] = str(shared / "compiled")
    if ".pytest_cache" in os.environ.get("TF_XLA_FLAGS", ""):
        # TensorFlow reads its flags once. The processes that tests start choose their own cache.
        load_backend().device_fault("CPU")
        del os.environ["TF_XLA_FLAGS"]


@pytest.fixture(autouse=True)
def forget_registered_receivers():
    yield
    registered.clear()


@pytest.fixture(autouse=True)
def forget_sionnas_seed():
    """`sweep` follows it, so one test's would reach the next. Sionna 1 cannot unset it."""
    if "sionna.phy" in sys.modules:
        sys.modules["sionna.phy"].config._seed = None


@pytest.fixture
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
