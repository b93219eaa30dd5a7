import collections
import gc
import itertools
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxstep._native import host

# Seeded, and without deadlines, since an example may have to compile.
settings.register_profile(
    "jaxstep",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("jaxstep")

# Tracing makes objects by the million, and at Python's own thresholds collecting them takes a
# seventh of the time.
gc.set_threshold(100_000, 20, 20)

# The tests spend their time compiling, and nothing in them is timed.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    # This release's older code generator compiles three times as fast.
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["native", pytest.param("xla", marks=pytest.mark.slow)])
def compiler(request, monkeypatch):
    """Makes each compiler the default in turn, with optimisation on, as users have it."""
    if request.param == "native" and host.obstacle():
        pytest.skip(host.obstacle())
    monkeypatch.setenv("JAXSTEP_COMPILER", request.param)
    jax.config.update("jax_disable_most_optimizations", False)
    yield request.param
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def compilations():
    """A list that grows each time that XLA compiles anything, in any thread."""
    seen = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def nnx():
    """It imports private names from JAX, and flax 0.12.12 fails to find one in JAX 0.12.2."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


# Generated programs hold the two compilers to the same results, so a sweep over the presets needs
# XLA, which is the slower to compile, for only a sample of them.
PRESETS_TO_ONE_BY_XLA = 12


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks every case of a sweep as slow, but its first. Thins XLA's cases of `every_preset`."""
    begun, counters = set(), collections.defaultdict(itertools.count)

    def is_kept(item):
        if item.get_closest_marker("every_preset") and item.callspec.params["compiler"] == "xla":
            return next(counters[item.function]) % PRESETS_TO_ONE_BY_XLA == 0
        return True

    items[:] = filter(is_kept, items)
    for item in items:
        if item.get_closest_marker("sweep") and not item.get_closest_marker("slow"):
            if item.function in begun:
                item.add_marker(pytest.mark.slow)
            begun.add(item.function)
