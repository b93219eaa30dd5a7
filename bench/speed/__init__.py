"""Time to a recomputed tolerance, beside optax, jaxopt, optimistix and jax.scipy.

A ratio is the fastest peer's time over jaxstep's, so above 1 jaxstep is faster. Each time is the
least of several runs, which the solvers make in turns, with compilation apart. Run this on an
otherwise idle machine.

To save time, a row enters the peers that usually lead it, and the rest only where none of those
solves the problem. `--peers all` checks that choice.
"""

import argparse

import jax

from bench import peers
from bench.report import print_machine, print_table
from bench.speed import (
    batches,
    bounded,
    devices,
    first_answer,
    least_squares,
    scaling,
    singles,
    threads,
    updates,
)
from bench.speed.timing import Settings

PEERS = (*peers.JAX_PEERS, *peers.DENSE_PEERS, "scipy")
HEADLINE = {
    "batch": batches.starts,
    "costly": batches.costly_starts,
    "threads": threads.every_core,
    "small": singles.small,
    "compile": singles.compilation,
    "first": first_answer.new_process,
    "large": singles.large,
}
ROWS = HEADLINE | {
    "first_heavy": first_answer.heavy,
    "bounded": bounded.small_and_large,
    "least_squares": least_squares.small_and_banded,
    "crossover": singles.crossover,
    "optax": updates.lbfgs,
    "float32": batches.float32,
    "fits": batches.fits,
    "fresh_batch": batches.fresh_starts,
    "fresh_small": singles.fresh_small,
    "two_point": singles.two_point,
    "growth": scaling.growth,
    "bandwidth": scaling.bandwidth,
    "devices": devices.two_devices,
}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench speed", description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", help=f"`all`, or any of {', '.join(ROWS)} (default: the first seven)")
    add("--peers", nargs="+", choices=["all", *PEERS], help="default: each row's usual ones")
    add("--ours-only", action="store_true", help="leave the peers out")
    add("--only", default="", metavar="TEXT", help="only the problems with this in their names")
    add("--smoke", action="store_true", help="tiny sizes, to check that it runs")
    options = parser.parse_args(argv)
    if unknown := set(options.rows) - {"all", *ROWS}:
        parser.error(f"unknown rows: {', '.join(sorted(unknown))}")
    chosen = options.peers and (PEERS if "all" in options.peers else tuple(options.peers))

    jax.config.update("jax_enable_x64", True)
    print_machine()
    settings = Settings(() if options.ours_only else chosen, options.smoke, options.only)
    ratios = {}
    for row in ROWS if "all" in options.rows else options.rows or HEADLINE:
        ratios.update(ROWS[row](settings))
    if ratios and not options.ours_only:
        print_table("Summary", ["work", "geometric mean of the ratios"], ratios.items())
