"""Inverse Hessians, restricted to the variables that no bound holds back.

The inverse of a Hessian's free part is not the free part of its inverse. The second would have the
free variables move as if the others were going to follow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector, masked

from ._rows import combine, gram, project


def hold_fixed(h: Array, held: Array) -> Array:
    """The inverse Hessian of the problem in which the `held` variables cannot move.

    Each is eliminated, which is exact, and keeps its diagonal for when it is released.
    """
    index = jnp.arange(len(h))

    def coupled(h: Array) -> Array:
        return held & jnp.any((h != 0) & (index[:, None] != index[None, :]), axis=0)

    def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        h, waiting = carry
        chosen = index == jnp.min(jnp.where(waiting, index, len(h)))
        row = jnp.sum(jnp.where(chosen[:, None], h, 0), axis=0)
        pivot = jnp.sum(jnp.where(chosen, row, 0))
        root = row * jax.lax.rsqrt(pivot)
        rest = jnp.where(chosen[:, None] | chosen[None, :], 0, h - root[:, None] * root[None, :])
        return jnp.where(chosen[:, None] & chosen[None, :], pivot, rest), waiting & ~chosen

    return control.while_loop(lambda carry: jnp.any(carry[1]), eliminate, (h, coupled(h)))[0]


class Pairs(NamedTuple):
    """The memory of L-BFGS: a ring of rows, of which so many are `kept`, back from the `newest`."""

    steps: Vector
    changes: Vector
    newest: Array
    kept: Array


def reduced_product(pairs: Pairs, free: Vector, initial: Vector, grad: Vector) -> Vector:
    """`grad` times the inverse of the free part of B, the BFGS update of `1 / initial`.

    B is a diagonal matrix less one of low rank, so its free part is too, and Woodbury's formula
    inverts that. With F and A for the free and the held variables' entries, and L and D for the
    lower triangle and the diagonal of S Y', the product is H0 g + S_F' u + H0 Y_F' v, where

        | S_A B0 S_A'     L - S_F Y_F'    | |u|   |  S_F g   |
        | L' - Y_F S_F'  -D - Y_F H0 Y_F' | |v| = | Y_F H0 g |.
    """
    steps, changes, newest, count = pairs
    memory = len(steps.blocks[0])
    ages = (newest - jnp.arange(memory, dtype=newest.dtype)) % memory
    of_free = masked(initial, free)
    of_held = initial.map(lambda h, free: jnp.where(free, 0, 1 / h), free)

    overlaps = gram(steps, changes)
    curvatures = jnp.diagonal(overlaps)
    lower = jnp.where(ages[:, None] < ages[None, :], overlaps, 0)
    cross = lower - gram(steps, changes, free.map(lambda free: free.astype(grad.dtype)))
    stiffness = jnp.diag(curvatures) + gram(changes, changes, of_free)
    system = jnp.block([[gram(steps, steps, of_held), cross], [cross.T, -stiffness]])
    first = grad * of_free
    target = jnp.concatenate([project(steps, grad), project(changes, first)])

    # Successive pairs differ in size by decades, which would mislead the choice of pivots.
    in_use = jnp.tile(ages < count, 2)
    sizes = jnp.where(in_use, jax.lax.rsqrt(jnp.tile(curvatures, 2)), 0)
    system = system * sizes[:, None] * sizes[None, :]
    system = jnp.where(in_use[:, None] & in_use[None, :], system, jnp.eye(2 * memory, dtype=bool))
    u, v = jnp.split(sizes * jnp.linalg.solve(system, jnp.where(in_use, sizes * target, 0)), 2)
    return first + masked(combine(u, steps) + combine(v, changes) * initial, free)


def preconditioned_product(
    pairs: Pairs, free: Vector, times_initial: Callable[[Vector], Vector], grad: Vector
) -> Vector:
    """`H grad` by the two-loop recursion, on the free entries of each pair.

    It is less exact than `reduced_product`, but needs only one product with H0, and none with its
    inverse. A pair whose free entries show no positive curvature is passed over.
    """
    steps, changes, newest, count = pairs
    memory = len(steps.blocks[0])
    ages, info = jnp.arange(memory), jnp.finfo(grad.dtype)

    def pair(age: Array) -> tuple[Vector, Vector]:
        def row(rows: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(rows, (newest - age) % memory, keepdims=False)

        return masked(steps.map(row), free), changes.map(row)

    def backward(age: Array, carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        (s, y), (q, weights, inverses) = pair(age), carry
        curvature = s @ y
        inverse = jnp.where(curvature > info.tiny, 1 / curvature, 0)
        weight, here = inverse * (s @ q), ages == age
        return q - weight * y, jnp.where(here, weight, weights), jnp.where(here, inverse, inverses)

    zeros = jnp.zeros(memory, grad.dtype)
    q, weights, inverses = control.fori_loop(0, count, backward, (grad, zeros, zeros))

    def forward(turn: Array, r: Vector) -> Vector:
        age = count - 1 - turn
        s, y = pair(age)
        return r + (weights[age] - inverses[age] * (y @ r)) * s

    return control.fori_loop(0, count, forward, times_initial(masked(q, free)))
