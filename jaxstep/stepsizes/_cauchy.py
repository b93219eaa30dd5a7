"""The step to the minimum of the local quadratic model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_count
from jaxstep.rules import Iterate, StepSize, Vector, static

from ._guards import doubled, is_positive, probe


class CauchyState(NamedTuple):
    step: Array
    uses: Array


class Cauchy(StepSize):
    repeats: int = static()

    needs_hessian = True
    is_inverse_curvature = True

    def init(self, x: Vector) -> CauchyState:
        return CauchyState(jnp.ones(()), jnp.int32(0))

    def propose(
        self, state: CauchyState, iterate: Iterate, direction: Vector
    ) -> tuple[Array, CauchyState]:
        unit = direction / direction.max_abs()
        step = (unit @ unit) / (unit @ iterate.hessian_times(unit))
        blind = jnp.where(iterate.fresh, probe(iterate), doubled(iterate))
        reuse = ~iterate.fresh & (state.uses < self.repeats)
        step = jnp.where(reuse, state.step, jnp.where(is_positive(step), step, blind))
        return step, CauchyState(step, jnp.where(reuse, state.uses + 1, 1))


def cauchy(*, repeats: int = 1) -> StepSize:
    """The Cauchy step `g.g / g.Hg`, from one Hessian-vector product.

    Where the curvature is not positive, the step goes twice as far as the last.

    Args:
        repeats: The number of iterations for which each step is used.
    """
    check_count("repeats", repeats)
    return Cauchy(repeats)
