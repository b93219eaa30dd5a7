"""Chooses the iteration for a system of equations, and how to take its Jacobian."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxstep._core.root import Root
from jaxstep._core.vector import DENSE_LIMIT, ravel
from jaxstep._equations import newton
from jaxstep._equations.accelerators import Anderson, SpectralResidual
from jaxstep._equations.derivative_free import DerivativeFree
from jaxstep._equations.jacobians import MatrixFree, kind_for
from jaxstep._equations.jobs import RootSearch
from jaxstep._equations.system import System
from jaxstep._iteration.task import Task
from jaxstep._problem.evaluator import Evaluator
from jaxstep._problem.gradients import NO_GRADIENT
from jaxstep._problem.residuals import measure
from jaxstep._sensitivity.roots import find_root
from jaxstep._tracing.flat_call import FlatCall

_WITHOUT_DERIVATIVES = {"spectral_residual": SpectralResidual, "anderson": Anderson}


@dataclasses.dataclass(frozen=True)
class Equations:
    """The body of the compiled program."""

    method: str
    name: str  # Of the caller's function: `"g"` for a fixed point.

    def __call__(self, call: FlatCall, pattern: Any = None) -> Root:
        has_aux = call.options.has_aux
        summed = call._replace(
            f=lambda x: measure(call.f(x), has_aux, "squared", None, self.name),
            gradient=NO_GRADIENT,
            options=dataclasses.replace(call.options, has_aux=True),
        )
        return summed.with_task(self._solve, pattern, call.masks)

    def _solve(self, task: Task, x0: list[Array], pattern: Any, masks: Any) -> Root:
        problem, method, x = task.problem, self.method, ravel(x0).astype(task.problem.layout.dtype)
        is_fixed_point = self.name == "g"
        modes = problem.modes if method in ("auto", "newton") else frozenset()
        if method == "auto" and is_fixed_point and (x.size > DENSE_LIMIT or not modes):
            method = "anderson"
        mode = "forward" if "forward" in modes else "reverse" if modes else None
        system = System(
            problem,
            masks,
            task.limits,
            task.options,
            pattern if mode == "forward" else None,
            mode,
            is_fixed_point,
            Evaluator(problem, masks).eps,
        )
        count = jax.eval_shape(system, x)[0].size
        if method in _WITHOUT_DERIVATIVES:
            if count != x.size:
                raise ValueError(
                    f"{method!r} needs as many equations as unknowns, not {count} and {x.size}."
                )
            iteration: Any = DerivativeFree(_WITHOUT_DERIVATIVES[method])
        elif len(modes) < 2 and kind_for(system, x) is MatrixFree:
            raise TypeError(
                f"JAX cannot differentiate `{self.name}` in both modes. Give it "
                'a `jax.custom_jvp`, or use the method "spectral_residual".'
            )
        else:
            iteration = newton
        return find_root(RootSearch(system, x, iteration))
