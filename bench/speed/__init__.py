"""Time to a recomputed tolerance, beside optax, jaxopt and optimistix.

A ratio is the fastest peer's time over jaxstep's, so above 1 jaxstep is faster. Each time is the
least of several runs, which the solvers make in turns, with compilation apart. Run this on an
otherwise idle machine.
"""

import argparse

import jax

from bench.report import print_machine, print_table
from bench.speed import batches, devices, scaling, singles, updates
from bench.speed.timing import Settings

ROWS = {
    "batch": batches.starts,
    "small": singles.small,
    "large": singles.large,
    "crossover": singles.crossover,
    "compile": singles.compilation,
    "optax": updates.lbfgs,
    "float32": batches.float32,
    "fits": batches.fits,
    "two_point": singles.two_point,
    "growth": scaling.growth,
    "bandwidth": scaling.bandwidth,
    "devices": devices.two_devices,
}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench speed", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)} (default: all)")
    parser.add_argument("--ours-only", action="store_true", help="leave the peers out")
    parser.add_argument("--smoke", action="store_true", help="tiny sizes, to check that it runs")
    options = parser.parse_args(argv)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"unknown rows: {', '.join(sorted(unknown))}")

    jax.config.update("jax_enable_x64", True)
    print_machine()
    settings = Settings(options.ours_only, options.smoke)
    ratios = {}
    for row in options.rows or ROWS:
        ratios.update(ROWS[row](settings))
    if ratios and not settings.ours_only:
        print_table("Summary", ["work", "geometric mean of the ratios"], ratios.items())
