"""Solves a built-in problem with several presets, and then from many starts.

Unless a problem is named, it ends by fitting one of NIST's data sets in the units that it came in,
and then by fitting many resamplings of it at once.
"""

import argparse
from collections.abc import Sequence

import jax
import numpy as np

from jaxstep import (
    Result,
    Status,
    best,
    least_squares,
    methods,
    problems,
    solve,
    solve_batch,
    which_compiler,
)
from jaxstep._core.checks import check_choice, check_memory

_PROBLEM = "extended_rosenbrock"
# Its two parameters differ in size by a factor of 400,000.
_FIT = "Misra1a"
# A fit's random starts are within this factor of NIST's first.
_SPREAD = 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m jaxstep",
        description=__doc__,
        epilog=f"Methods: {', '.join(methods.names())}. Problems: {', '.join(problems.names())}. "
        f"Data sets: {', '.join(problems.nist_names())}.",
    )
    add = parser.add_argument
    add("--problem", help=f"default: {_PROBLEM}")
    add("--size", type=int, help="the number of variables; default: the problem's own")
    add(
        "--methods",
        nargs="+",
        default=["auto", "cg_hager_zhang", "dai_yuan_cubic"],
        metavar="METHOD",
        help="default: auto cg_hager_zhang dai_yuan_cubic",
    )
    add(
        "--starts",
        type=int,
        default=1000,
        help="the size of each batch, or 0; default: %(default)s",
    )
    add("--fit", metavar="DATA_SET", help=f"fitted by the first method; default: {_FIT}")
    add("--float64", action="store_true", help="work in float64, not float32")
    return parser


def _row(name: str, result: Result) -> str:
    return (
        f"{name:<24}{result.iterations:>11}{result.evaluations:>13}{result.value:>13.4e}"
        f"{np.max(np.abs(result.grad)):>11.1e}  {Status(int(result.status)).name}"
    )


def _report(problem: problems.Problem, names: Sequence[str], starts: int) -> None:
    known = "" if problem.minimum is None else f", known minimum {problem.minimum:g}"
    print(f"{problem.name}: {problem.n} variables, {jax.numpy.result_type(float)}{known}")
    (choice,) = which_compiler(solve, problem.f, problem.x0, names[0])
    print(f"Compiler: {choice.compiler}{f', because {choice.reason}' if choice.reason else ''}\n")
    print(f"{'method':<24}{'iterations':>11}{'evaluations':>13}{'value':>13}  max|grad|  status")
    for name in names:
        print(_row(name, solve(problem.f, problem.x0, name)), flush=True)
    if starts:
        x0s = problem.x0 + np.random.default_rng(0).uniform(-1, 1, (starts, problem.n))
        print(f"\n{names[0]} from {starts} random starts near the standard one:", flush=True)
        print(solve_batch(problem.f, x0s, names[0]))


def _report_fit(fit: problems.NistFit, method: str, starts: int) -> None:
    dtype = jax.numpy.result_type(float)
    print(f"\nNIST's {fit.name}: {fit.y.size} points in their own units, {dtype}", flush=True)
    print(f"Data from {fit.source}.\n")
    once = solve(fit.f, fit.starts[0], method)
    print(f"{method} from NIST's first start: {Status(int(once.status)).name}", flush=True)
    columns = {"start": [*fit.starts[0], fit.f(fit.starts[0])], "once": [*once.x, once.value]}
    if starts:
        powers = np.random.default_rng(0).uniform(-1, 1, (starts, fit.certified.size))
        batch = solve_batch(fit.f, fit.starts[0] * _SPREAD**powers, method)
        print(f"{method} from {starts} random starts near it: {np.sum(batch.success)} converged")
        lowest = best(batch)
        columns["best of batch"] = [*lowest.x, lowest.value]
    columns["certified"] = [*fit.certified, fit.sum_of_squares]
    labels = [*(f"b{i + 1}" for i in range(fit.certified.size)), "sum of squares"]
    print(f"\n{'':<16}" + "".join(f"{title:>15}" for title in columns))
    for label, *numbers in zip(labels, *columns.values(), strict=True):
        print(f"{label:<16}" + "".join(f"{float(number):>15.6g}" for number in numbers))


def _report_bootstrap(fit: problems.NistFit, count: int) -> None:
    """Fits the data again many times, each with the residuals dealt out afresh."""
    x, misses = jax.numpy.asarray(fit.x), np.asarray(fit.residuals(fit.certified))
    # The residuals of a fit are smaller than the errors, by the share that it has absorbed.
    errors = (misses - misses.mean()) * np.sqrt(misses.size / (misses.size - fit.certified.size))
    samples = fit.y + misses + np.random.default_rng(0).choice(errors, (count, misses.size))
    fits = jax.vmap(lambda y: least_squares(lambda b: fit.model(b, x) - y, fit.certified))(samples)
    print(f"\n{count} bootstrap fits by least_squares: {np.sum(fits.success)} converged")
    print(f"\n{'standard error':<16}{'bootstrap':>15}{'certified':>15}")
    for i, pair in enumerate(zip(np.std(fits.x, axis=0), fit.standard_errors, strict=True)):
        print(f"{f'b{i + 1}':<16}" + "".join(f"{float(number):>15.3g}" for number in pair))


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the command line."""
    parser = _parser()
    options = parser.parse_args(argv)
    if options.starts < 0:
        parser.error(f"`--starts` must be 0 or more, not {options.starts}.")
    try:
        for name in options.methods:
            check_choice("--methods", name, methods.names())
        named = options.problem is not None
        problem = problems.get(options.problem if named else _PROBLEM, options.size)
        fit = problems.nist(_FIT if options.fit is None else options.fit)
        check_memory(f"{options.starts:,} starts", 8 * options.starts * problem.n, "Use fewer.")
        with jax.enable_x64(options.float64):
            _report(problem, options.methods, options.starts)
            if options.fit or not named:
                _report_fit(fit, options.methods[0], options.starts)
            if options.starts > 1 and (options.fit or not named):
                _report_bootstrap(fit, options.starts)
    except ValueError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
