"""The predicted decrease from the whole Hessian.

Measured along the axes, a curvature is lost below `eps` times the largest. Measured along its own
direction, that of a sum of squares holds down to `eps**2`: the terms cancel before they are
squared. So a Hessian with weak directions is measured again, along those of its factorisation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.status import Status
from jaxstep._core.vector import Vector, flatten, scattered, select, unflatten, weighted_rows
from jaxstep._linalg.box_qp import within_bounds
from jaxstep._linalg.factors import FLAT_ROUNDINGS, Factors, factorise
from jaxstep._linalg.operators import Solution, Symmetric
from jaxstep._linalg.products import diagonal_of, matmul, whole_matrix
from jaxstep._problem.domain import Domain
from jaxstep._problem.point import Point
from jaxstep._problem.problem import Problem
from jaxstep._problem.scaling import Curvature, from_matrix

from .prediction import Prediction

# A curvature within this many times its rounding is measured again. Long sums round by tens.
_DOUBTFUL = 128
# Along its own direction, the root of a curvature is uncertain by this many roundings.
_ROOT_ROUNDINGS = 4
# Powers of a variable that is far from 0 have curvatures 1, c, c^2 and so on. With `c` below this
# many roundings, the next is lost. So beside such a one, a flat direction proves no redundancy.
_WEAK_ROUNDINGS = 32
# A measurement is clear at this many times its error.
_CLEAR = 4
# Along a curved valley of minima the curvature is that of the distance from its floor. So it
# changes by over a share of itself if the point moves by many times that distance.
_DRIFT, _SHIFT = 0.25, 16
# A direction that keeps this share of its curvature apart from the others is conjugate enough.
_CONJUGATE = 0.5

_ALONG_AXES, _ALONG_DIRECTIONS, _AGAIN, _BESIDE, _DONE = range(5)


class Face(NamedTuple):
    """The model, its minimum, and the factors for the variables not held there. All are scaled."""

    model: Symmetric
    solution: Solution
    held: Array
    low: Array | None
    high: Array | None

    @property
    def fixed(self) -> Array:
        return jnp.where(self.held, self.solution.step, 0)

    @property
    def slopes(self) -> Array:
        return self.model.holding(self.held, self.solution.step).grad

    @property
    def counts(self) -> Array:
        """Which directions move a variable that is free, and that `f` does not ignore."""
        return ~self.held & jnp.any(self.model.matrix != 0, axis=0)


def minimise(
    domain: Domain, point: Point, grad: Vector, curvature: Curvature, hessian: Array
) -> Face:
    """Along a narrow valley the gradient's signs say little of which bounds hold at the minimum."""
    scales = flatten(curvature.scales)
    slopes = flatten(grad) * (scales / curvature.unit)
    model = Symmetric((hessian + hessian.T) / 2, slopes)
    room, free = domain.feasible.room(point.x), domain.feasible.free(point.x, point.grad)
    if room is None or free is None:
        return Face(model, model.solve(domain.eps), jnp.zeros(len(scales), bool), None, None)
    low, high = (flatten(end) / scales for end in room)
    # An infinite slope holds its variable on a bound as surely as a large one.
    model = model._replace(grad=jnp.clip(slopes, -1 / domain.eps, 1 / domain.eps))
    found = within_bounds(
        model, low, high, lambda at: (at.solve(domain.eps), jnp.array(True)), ~flatten(free)
    )
    return Face(model, found.solution, found.held, low, high)


class Refined(NamedTuple):
    """Newton's step on a face, from the Hessian along conjugate directions."""

    step: Array
    decrease: Array
    weak: Array  # Each curvature that is clear, but far below the largest. The others are 0.
    has_flat: Array
    conjugate: Array  # Whether the directions were so already, or nearly.


def _unit_rows(directions: Array) -> Array:
    return directions / jnp.sqrt(jnp.sum(directions**2, axis=1))[:, None]


def refine(
    directions: Array, images: Array, slopes: Array, counts: Array, eps: float
) -> tuple[Refined, Array]:
    """From unit `directions` and their `images` under the scaled Hessian, and new directions."""
    matrix = jnp.where(counts[:, None] & counts[None, :], matmul(images, directions.T), 0)
    roots = jnp.sqrt(jnp.abs(diagonal_of(matrix)))
    roots = jnp.maximum(roots, _ROOT_ROUNDINGS * eps)
    # The two triangles are computed apart, so their difference is a sample of the error.
    larger, is_weaker = jnp.maximum(roots[:, None], roots[None, :]), roots[:, None] < roots[None, :]
    errors = _ROOT_ROUNDINGS * eps + jnp.max(jnp.abs(matrix - matrix.T) / larger, axis=1)
    # The weaker direction's product rounds less. A coupling within its error is none.
    rows = jnp.where(jnp.abs(matrix) > errors[:, None] * larger, matrix, 0)
    matrix = jnp.where(is_weaker, rows, rows.T) / roots[:, None] / roots[None, :]
    factors = factorise((matrix + matrix.T) / 2, errors / roots)

    resolved, sizes = jnp.abs(factors.curvatures) > factors.errors, factors.curvatures * roots**2
    # Along a flat direction the step is as cautious as the axes' measurement would make it.
    inverses = jnp.where(resolved, factors.inverses, roots**2 / (FLAT_ROUNDINGS * eps))
    along = jnp.sum(directions * slopes[None, :], axis=1) / roots
    shares = factors._replace(inverses=inverses).solve(along)
    refined = Refined(
        step=-weighted_rows(directions, shares / roots),
        decrease=jnp.sum(along * shares) / 2,
        weak=jnp.where(factors.curvatures > _CLEAR * factors.errors, sizes, 0),
        has_flat=jnp.any(counts & ~resolved),
        conjugate=jnp.all(~counts | (factors.curvatures > _CONJUGATE)),
    )
    return refined, _unit_rows(matmul(factors.directions / roots[None, :], directions))


def weakest_direction(factors: Factors, like: Vector) -> tuple[Array, Array, Array]:
    """The most negative direction or else a mixture of the flat ones, its curvature, and which."""
    relative = factors.curvatures / factors.errors
    negative = jnp.min(relative) < -1
    chosen = jnp.where(negative, relative == jnp.min(relative), relative <= 1)
    # Unequal weights keep flat directions from cancelling.
    weights = jnp.where(chosen, jnp.where(negative, 1, flatten(scattered(like, 0))), 0)
    direction = weighted_rows(factors.directions, weights)
    return direction, jnp.sum(factors.curvatures * weights), negative


def _move(face: Face, domain: Domain, point: Point, curvature: Curvature, step: Array) -> Vector:
    """A step in the variables' own units, cut at the first bound, and exact where it lands."""
    scales = flatten(curvature.scales)
    if (room := domain.feasible.room(point.x)) is None:
        return unflatten(step * scales, point.x)
    inside, low, high = face.solution.step, face.low, face.high
    projected = jnp.clip(step, low, high)
    shares = jnp.where(projected == step, 1, (projected - inside) / (step - inside))
    step = jnp.where(
        shares == jnp.min(shares), projected, inside + jnp.min(shares) * (step - inside)
    )
    down, up = map(flatten, room)
    return unflatten(
        jnp.where(step == low, down, jnp.where(step == high, up, step * scales)), point.x
    )


class _Pass(NamedTuple):
    kind: Array
    x: Vector
    basis: Array
    curvature: Curvature
    face: Face
    refined: Refined
    ill_conditioned: Array
    unknown: Array


def predict(
    problem: Problem,
    point: Point,
    grad: Vector,
    fall: Array,
    solves: Array,
    refines: Array | None,
    normal: Vector | None = None,
) -> tuple[Curvature, Prediction]:
    """Measures the Hessian. If it `solves`, the model takes `grad` for the gradient.

    With `refines` of `None`, the program has no second measurement. On a kink, the outer product of
    its `normal` is added to the Hessian.
    """
    domain, eps = problem.domain, problem.product_eps
    reduced = domain.feasible.reduced(point.x, point.grad)

    def along_axes(at: _Pass, images: Array) -> _Pass:
        curvature, hessian = from_matrix(point, reduced, images, fall)
        at = at._replace(kind=jnp.int32(_DONE), curvature=curvature)

        def solve() -> _Pass:
            face = minimise(domain, point, grad, curvature, hessian)
            (step, factors), slopes = face.solution, face.slopes
            decrease = jnp.sum(slopes * factors.solve(slopes)) / 2
            if face.low is not None:
                decrease -= face.model.change(face.fixed)
            doubtful = jnp.abs(factors.curvatures) < _DOUBTFUL * eps / domain.eps * factors.errors
            ill_conditioned = jnp.any(face.counts & doubtful)
            again = refines is not None and ill_conditioned & refines
            return at._replace(
                kind=jnp.where(again, jnp.int32(_ALONG_DIRECTIONS), _DONE),
                basis=_unit_rows(factors.directions) * flatten(curvature.scales)[None, :],
                face=face,
                refined=at.refined._replace(step=step, decrease=decrease),
                ill_conditioned=ill_conditioned,
                unknown=~jnp.all(jnp.isfinite(images) | ~face.counts[:, None] | face.held[None, :]),
            )

        return control.cond(solves, solve, lambda: at)

    def along_directions(at: _Pass, images: Array) -> _Pass:
        face, scales = at.face, flatten(at.curvature.scales)
        images = jnp.where(face.held[None, :], 0, images * (scales / at.curvature.unit)[None, :])
        new, basis = refine(at.basis / scales[None, :], images, face.slopes, face.counts, eps)
        weak = jnp.where(new.weak < _WEAK_ROUNDINGS * domain.eps, new.weak, 0)
        decrease = new.decrease - (0 if face.low is None else face.model.change(face.fixed))
        new = new._replace(step=face.fixed + new.step, decrease=decrease, weak=weak)

        again = (at.kind == _ALONG_DIRECTIONS) & ~new.conjugate
        beside = ~again & (at.kind != _BESIDE) & new.has_flat & jnp.any(weak > 0)
        distance = (jnp.sqrt(jnp.abs(decrease)) + eps) * scales + eps * jnp.abs(flatten(at.x))
        shift = jnp.where(face.held, 0, _SHIFT * distance) * flatten(scattered(at.x, 1))
        steady = jnp.any(jnp.abs(weak - at.refined.weak) < _DRIFT * at.refined.weak)
        return at._replace(
            kind=jnp.where(again, jnp.int32(_AGAIN), jnp.where(beside, _BESIDE, _DONE)),
            x=select(beside, domain.feasible.nearest(at.x + unflatten(shift, at.x)), at.x),
            basis=jnp.where(again, basis * scales[None, :], at.basis),
            refined=select(at.kind == _BESIDE, at.refined, new),
            unknown=at.unknown | ((at.kind == _BESIDE) & steady),
        )

    def measure(at: _Pass) -> _Pass:
        images = whole_matrix(problem.hessian_at(point._replace(x=at.x)), at.x, at.basis)
        if normal is not None:
            across = jnp.sum(at.basis * flatten(normal)[None, :], axis=1)
            images += across[:, None] * flatten(normal)[None, :]
        if refines is None:
            return along_axes(at, images)
        first = at.kind == _ALONG_AXES
        return control.cond(
            first, lambda: along_axes(at, images), lambda: along_directions(at, images)
        )

    zeros, no = jnp.zeros_like(flatten(point.x)), jnp.array(False)
    zero, identity = zeros[0], jnp.eye(len(zeros), dtype=zeros.dtype)
    ends = [None if domain.feasible.room(point.x) is None else zeros] * 2
    face = Face(Symmetric(identity, zeros), Solution.blank(zeros), zeros > 0, *ends)
    curvature = Curvature(zero, point.x, point.x, zero, zero)
    refined = Refined(zeros, zero, zeros, no, no)
    first = _Pass(jnp.int32(_ALONG_AXES), point.x, identity, curvature, face, refined, no, no)
    if refines is None:
        last = measure(first)
    else:
        last = control.while_loop(lambda at: at.kind != _DONE, measure, first)

    (_, factors), curvature = last.face.solution, last.curvature
    weakest, along, negative = weakest_direction(factors, point.x)
    scales = flatten(curvature.scales)
    inverse = control.cond(solves, factors.inverse, lambda: identity)
    lengths = jnp.where(last.face.held, 0, jnp.sqrt(2 * factors.inverses))
    lengths = jnp.copysign(lengths, flatten(scattered(point.x, 0))) / jnp.sqrt(curvature.unit)
    flipped = jnp.where(jnp.arange(lengths.size, dtype=jnp.int32) % 2 == 0, -lengths, lengths)
    conjugates = (weighted_rows(factors.directions, each) * scales for each in (lengths, flipped))
    return curvature, Prediction(
        step=_move(last.face, domain, point, curvature, last.refined.step),
        decrease=curvature.unit * last.refined.decrease,
        weakest=unflatten(weakest, point.x),
        curvature=along,
        negative=negative,
        definite=solves & factors.is_definite,
        ill_conditioned=last.ill_conditioned,
        doubt=jnp.where(last.unknown, Status.ILL_CONDITIONED.value, Status.RUNNING.value),
        inverse=inverse * scales[:, None] * (scales / curvature.unit)[None, :],
        conjugates=tuple(unflatten(each, point.x) for each in conjugates),
        count=jnp.sum(~last.face.held, dtype=scales.dtype),
    )
