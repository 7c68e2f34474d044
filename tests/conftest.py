import gc
import os
import sys
from unittest.mock import patch

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from iqi_sionna.backend import TORCH, backend_name, load_backend, select_keras_backend
from iqi_sionna.plugins.registry import registered
from iqi_sionna.simulation.workers import compile_cache
from iqi_sionna.simulation.workers.compile_cache import VARIABLE

select_keras_backend()
# `make test-torch` runs these in an environment of their own.
collect_ignore = [] if backend_name() == TORCH else ["on_torch"]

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
