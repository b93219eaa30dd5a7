"""Run the quick tests on a GPU or TPU, and time batches and fits there beside the peers."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
ROWS = ["batch", "costly", "float32", "fits", "least_squares"]


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser("python -m bench accelerator", description=__doc__)
    parser.add_argument("--platform", default="cuda", help="JAX's name for it; default: cuda")
    parser.add_argument("--smoke", action="store_true", help="tiny sizes, to check that it runs")
    options = parser.parse_args(argv)
    # JAX refuses to start without a platform that is named, so nothing falls back on the CPU in
    # silence. Callbacks need the CPU too, and the tests' processes share the device.
    platforms = ",".join(dict.fromkeys([options.platform, "cpu"]))
    settings = {"JAX_PLATFORMS": platforms, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}

    def run(*arguments: str) -> int:
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=ROOT, env=os.environ | settings).returncode

    if failed := run("-c", "import jax; print(jax.devices()[0].device_kind)"):
        return failed
    tests = ["tests/api/test_solve.py"] if options.smoke else []
    rows = ["batch", "--smoke"] if options.smoke else ROWS
    return max(map(abs, [run("-m", "pytest", *tests), run("-m", "bench", "speed", *rows)]))
