import gc
import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from iqi_sionna._support.backends import TORCH, backend_name, select_keras_backend
from iqi_sionna.plugins.registry import registered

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


def pytest_runtest_teardown():
    # TensorFlow never frees its graphs, and each collection would walk them all again.
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def own_compile_cache(tmp_path_factory):
    """One for all of xdist's workers, whose folders lie side by side."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["IQI_SIONNA_CACHE"] = str(shared / "compiled")


@pytest.fixture(autouse=True)
def forget_registered_receivers():
    yield
    registered.clear()


@pytest.fixture
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
