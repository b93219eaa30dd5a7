import importlib.resources
import os
import subprocess
import sys

SCRIPT = """
import sys

import jax

settings = dict(jax.config.values)
import jaxstep

assert jaxstep.plot.convergence and "plot" in jaxstep.__all__
loaded = {"matplotlib", "tqdm", "IPython", "joblib", "flax", "sklearn"} & set(sys.modules)
assert not loaded, loaded
ours = [module for name, module in sys.modules.items() if name.startswith("jaxstep")]
planted = [module for module in ours if not hasattr(module, "__file__")]
assert not planted, planted
changed = [name for name, value in settings.items() if jax.config.values[name] != value]
assert not changed, changed

try:
    jax.numpy.zeros(1)
except RuntimeError as error:
    assert "absent" in str(error), error
else:
    raise AssertionError("A backend started, so this test shows nothing.")
"""


def test_importing_loads_no_extra_starts_no_backend_and_changes_no_setting():
    # With a platform that does not exist, any computation raises.
    environment = os.environ | {"JAX_PLATFORMS": "absent"}
    command = [sys.executable, "-W", "error", "-c", SCRIPT]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


def test_the_package_declares_its_types():
    assert importlib.resources.files("jaxstep").joinpath("py.typed").is_file()
