import gc
import os
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# The two workers fill two cores, and OpenBLAS's idle threads would spin on the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The suite mostly waits for the compiler, so these settings spare it work that the tests do not need.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# Do not copy a Python stack trace into every operation of a program.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Do not split a program's code generation between cores, because the workers already fill them.
xla_flags = ["--xla_cpu_parallel_codegen_split_count=1"]
# The next flag exists only in some versions, and XLA aborts on a flag that it does not know.
if os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] == "1" and version("jaxlib").startswith("0.10."):
    xla_flags.append("--xla_cpu_use_fusion_emitters=false")
# The user's own flags come last, so that they override these.
os.environ["XLA_FLAGS"] = " ".join([*xla_flags, os.environ.get("XLA_FLAGS", "")])

import jax
import pytest
from hypothesis import settings
from shapes import check_package

check_package("jbgp")

from support import make_data, make_moving_data, make_wearing_data

import jbgp
from jbgp._base.programs import memory_maps

# Tracing makes many short-lived objects, so at its default threshold the garbage collector runs needlessly often.
gc.set_threshold(50_000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # Named in pyproject.toml, the class would import jbgp before the hook above is in place.
    config.addinivalue_line("filterwarnings", "error::jbgp.JbgpWarning")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow") and "slow" not in config.getoption("-m"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Compiled functions take memory maps, and a process crashes at as many as Linux allows: 65,530 by default."""
    if memory_maps() > 50_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def own_garbage():
    """For a test that collects garbage. Looking through all that earlier tests left would take seconds each time."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def optimised(monkeypatch):
    """For a test that runs for longer than it compiles, or that is about rounding."""
    before = jax.config.values["jax_disable_most_optimizations"]
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "0")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session")
def data():
    return make_data()


@pytest.fixture(scope="session")
def model(data):
    return jbgp.fit(*data, ar_order=1)


@pytest.fixture(scope="session")
def posterior(model):
    return jbgp.sample_posterior(model, 0)


@pytest.fixture(scope="session")
def lasting_data():
    return make_data(seed=1, persistent=1.5)


@pytest.fixture(scope="session")
def lasting_model(lasting_data):
    return jbgp.fit(*lasting_data, ar_order=1, persistent=True)


@pytest.fixture(scope="session")
def moving_data():
    return make_moving_data()


@pytest.fixture(scope="session")
def moving_model(moving_data):
    return jbgp.fit(*moving_data, ar_order=1, evolving=True, box=(0, 1))


@pytest.fixture(scope="session")
def wearing_data():
    return make_wearing_data()


@pytest.fixture(scope="session")
def wearing_model(wearing_data):
    return jbgp.fit_emulator(*wearing_data, box=(0, 1))


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("JBGP_DATA")
    if not folder:
        pytest.skip("the real data sets are not distributed with jbgp, and JBGP_DATA does not name their folder")
    return Path(folder)
