"""Limited-memory BFGS, in the compact form of matrix-vector products over the stacked pairs.

With the pairs as the rows of S and Y, R the upper triangle of S Y' in order of age and D its
diagonal, H g is r + S' p, where

    q = R^-1 S g,    r = H0 (g - Y' q),    p = R^-T (D q - Y r).

That takes a fixed number of reductions, however long the memory. The rows form a ring, so nothing
is ever shifted, and R^-1 is kept in the ring's order: dropping the oldest pair only clears its row.

With bounds, R would change whenever the free variables do, so `_active_set` applies the pairs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.checks import check_count, check_memory
from jaxstep._core.vector import masked, select
from jaxstep.rules import Direction, Iterate, Vector, static

from ._active_set import Pairs, preconditioned_product, reduced_product
from ._rows import combine, project, store
from ._secant import first_diagonal, first_scale, is_usable

# Every change to the diagonal spoils the steps' conjugacy. So the rate at which it learns starts
# low, for problems that end soon as they are, peaks at this value at this pair, and then fades.
_PEAK_RATE, _PEAK_PAIR = 0.075, 40


class LBFGSState(NamedTuple):
    steps: Vector
    changes: Vector
    initial: Vector | Array
    inverse_triangle: Array
    curvatures: Array  # s.y, and 0 for a row that is not in use.
    projections: Array  # S g.
    pairs: Array  # Accepted since the last restart.


def _rebalanced(diagonal: Vector, s: Vector, y: Vector, predicted: Array, rate: Array) -> Vector:
    """Moves the diagonal D a little towards meeting `|D y| = |s|` in each variable.

    It compares a variable's share of `s.s / D` with its share of `D y.y`. That ratio does not
    depend on how large the shares are, so a variable that hardly matters yet learns its scale as
    fast as any other.
    """
    travelled = (s / diagonal) @ s

    def rebalance(d: Array, s: Array, y: Array) -> Array:
        # XLA would store a product that this shared with the sums.
        moved, changed = s * (1 / travelled) / d * s, y * (1 / predicted) * d * y
        both, lead = moved + changed, rate * (moved - changed)
        return jnp.where(both > jnp.finfo(d.dtype).tiny, d * ((both + lead) / (both - lead)), d)

    return diagonal.map(rebalance, s, y)


def _times_initial(initial: Vector | Array, iterate: Iterate, vector: Vector) -> Vector:
    """The product with H0. Beside a preconditioner, `initial` is the same in every variable."""
    if iterate.precondition is not None:
        vector = masked(iterate.precondition(vector), iterate.free)
    return vector * initial


def _preconditioner_scale(iterate: Iterate) -> Array:
    """The multiple of the preconditioner whose step stops at the minimum of the model along it."""
    one = jnp.ones((), iterate.x.dtype)
    if iterate.scales is None:
        return one
    step = _times_initial(one, iterate, iterate.grad)
    scale = (iterate.grad @ step) / jnp.abs(
        masked(iterate.hessian_times(step), iterate.free) @ step
    )
    return jnp.where((scale > 0) & (scale < jnp.inf), scale, one)


def _if_fresh(scale: Callable[[Iterate], Array], iterate: Iterate) -> Array:
    return control.cond(
        iterate.fresh, lambda: scale(iterate), lambda: jnp.ones((), iterate.x.dtype)
    )


class LBFGS(Direction):
    memory: int = static()
    diagonal: bool = static()

    needs_scales = True
    uses_preconditioner = True

    def init(self, x: Vector) -> LBFGSState:
        m = self.memory
        check_memory(
            f"L-BFGS with memory={m:,} on {x.size:,} variables",
            # A long vector's usual memory is never refused: its pairs may well be sharded.
            (2 * max(m - 32, 0) * x.size + 2 * m**2) * x.dtype.itemsize,
            "Use a `memory` of 32 or less.",
        )
        rows = x.map(lambda block: jnp.broadcast_to(jnp.zeros_like(block), (m, *block.shape)))
        initial = x.map(jnp.ones_like) if self.diagonal else jnp.ones(())
        zeros = jnp.zeros(m)
        return LBFGSState(rows, rows, initial, jnp.zeros((m, m)), zeros, zeros, jnp.int32(0))

    def propose(self, state: LBFGSState, iterate: Iterate) -> tuple[Vector, LBFGSState]:
        if iterate.free is not None:
            return self._propose_in_box(state, iterate, iterate.free)
        state = self._remember(state, iterate)
        in_use = state.curvatures > 0
        q = jnp.sum(state.inverse_triangle * state.projections[None, :], axis=1)
        r = _times_initial(state.initial, iterate, iterate.grad - combine(q, state.changes))
        residual = jnp.where(in_use, state.curvatures * q - project(state.changes, r), 0)
        p = jnp.sum(state.inverse_triangle * residual[:, None], axis=0)
        return combine(-p, state.steps) - r, state

    def _propose_in_box(
        self, state: LBFGSState, iterate: Iterate, free: Vector
    ) -> tuple[Vector, LBFGSState]:
        initial, usable = self._initial(state, iterate, iterate.s @ iterate.y)
        slot = state.pairs % self.memory
        steps = store(state.steps, slot, iterate.s)
        changes = store(state.changes, slot, iterate.y)
        pairs = jnp.where(iterate.fresh, 0, state.pairs + usable.astype(jnp.int32))
        # A pair that is refused has overwritten the oldest.
        count = jnp.minimum(pairs, self.memory - (~usable).astype(jnp.int32))
        kept = Pairs(steps, changes, pairs - 1, count)
        if iterate.precondition is None:
            product = reduced_product(kept, free, iterate.x.zeros_like() + initial, iterate.grad)
        else:
            times_initial = functools.partial(_times_initial, initial, iterate)
            product = preconditioned_product(kept, free, times_initial, iterate.grad)
        return -product, state._replace(steps=steps, changes=changes, initial=initial, pairs=pairs)

    def _remember(self, state: LBFGSState, iterate: Iterate) -> LBFGSState:
        s, y = iterate.s, iterate.y
        curvature = s @ y
        initial, usable = self._initial(state, iterate, curvature)
        slot = state.pairs % self.memory

        # Writing even a pair that is refused costs the oldest one, but saves a select of them all.
        steps, changes = store(state.steps, slot, s), store(state.changes, slot, y)
        newest = jnp.arange(self.memory) == slot
        older = (state.curvatures > 0) & ~newest & ~iterate.fresh
        added = newest & usable
        projections = jnp.where(older | added, project(steps, iterate.grad), 0)
        # The change in S g is S y, which saves a pass over S.
        overlap = projections - state.projections if iterate.y_is_difference else project(steps, y)
        inverse = jnp.where(older[:, None] & older[None, :], state.inverse_triangle, 0)
        above = jnp.sum(inverse * jnp.where(older, overlap, 0)[None, :], axis=1)
        column = jnp.where(newest, 1, -above) / curvature
        return LBFGSState(
            steps,
            changes,
            initial,
            jnp.where(added[None, :], column[:, None], inverse),
            jnp.where(added, curvature, jnp.where(older, state.curvatures, 0)),
            projections,
            jnp.where(iterate.fresh, 0, state.pairs + usable.astype(jnp.int32)),
        )

    def _initial(
        self, state: LBFGSState, iterate: Iterate, curvature: Array
    ) -> tuple[Vector | Array, Array]:
        """Returns H0, and whether the last step is fit to learn from."""
        old, y = state.initial, iterate.y
        predicted = _times_initial(old, iterate, y) @ y
        scale = curvature / predicted
        usable = is_usable(iterate, curvature, scale)
        new: Vector | Array
        first: Vector | Array
        if iterate.precondition is not None:
            new, first = (
                old,
                jax.tree.map(jnp.ones_like, old) * _if_fresh(_preconditioner_scale, iterate),
            )
        elif isinstance(old, Vector):
            pairs = state.pairs.astype(scale.dtype) + 1
            rate = 2 * _PEAK_RATE * _PEAK_PAIR * pairs / (pairs * pairs + _PEAK_PAIR**2)
            if iterate.free is not None:
                # A step that a bound has cut short says more about the bound than about scales.
                landed = masked(iterate.s, iterate.free.map(jnp.logical_not)).max_abs() > 0
                rate = jnp.where(landed, 0, rate)
            new = _rebalanced(old, iterate.s, y, predicted, rate)
            first = first_diagonal(iterate)
        else:
            new, first = old, _if_fresh(first_scale, iterate)
        return select(usable, new * scale, select(iterate.fresh, first, old)), usable


def lbfgs(*, memory: int = 10, diagonal: bool = True) -> Direction:
    """L-BFGS: `d = -H g`, where `H` is the BFGS update of `H0` by the latest pairs `(s, y)`.

    Given a preconditioner, `H0` is a multiple of it. With bounds, `H` is the inverse of the
    model's Hessian in the free variables, as in L-BFGS-B.

    Args:
        memory: The number of pairs. Each takes two vectors.
        diagonal: Let `H0` be a diagonal matrix that learns each variable's scale, at the cost of
            one vector. Otherwise it is the usual `s.y / y.y` times the identity.
    """
    check_count("memory", memory)
    return LBFGS(memory, bool(diagonal))
