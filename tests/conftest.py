import jax
import pytest
from hypothesis import HealthCheck, settings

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

# The tests spend their time compiling, and nothing in them is timed.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
