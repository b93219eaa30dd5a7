"""Mends derivatives that JAX makes NaN where the function is smooth.

The chain rule multiplies 0 by infinity in two harmless places: at a root or a power of a number
that is 0 whatever `x` is, as `(dose / c) ** n` at a dose of 0, and where something infinite is
absorbed, as in `1 / (1 + exp(z))`. The derivative through either is 0. So the function is traced
again, with `stop_gradient` on just those elements. No value changes.

A zero that depends on `x`, as in `sqrt(x)` at 0, has a truly infinite derivative, and is left.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxstep._core.abilities import opened, primitives
from jaxstep._core.rewriting import bind
from jaxstep._core.traced import Traced

_ROOTS = frozenset(["pow", "sqrt", "cbrt"])
_GROWING = frozenset(["exp", "exp2", "expm1", "cosh", "sinh", "pow"])
_ABSORBING = frozenset(["div", "exp", "pow", "integer_pow", "rsqrt", "tanh", "logistic", "atan"])
_ARITHMETIC = frozenset("add sub mul neg abs square log log1p".split())  # noqa: SIM905
_ELEMENTWISE = _ROOTS | _GROWING | _ABSORBING | _ARITHMETIC
# A 0 among so many first operands makes the result 0.
_ZEROING_FACTORS = {"mul": 2, "div": 1}
_CHOOSING = frozenset(["convert_element_type", "select_n", "max", "min"])
_SHAPING = frozenset(["broadcast_in_dim", "reshape", "squeeze", "transpose", "slice"])


class _Step(NamedTuple):
    """An equation whose operands and results are places in one list of values."""

    equation: Any
    operands: list[int]
    results: list[int]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


class _Program:
    """A jaxpr with its calls written out."""

    def __init__(self, traced: Traced) -> None:
        self.values: list[Any] = []  # `None` for all but the constants.
        self.steps: list[_Step] = []
        self.inputs = [self._place(None) for _ in traced.jaxpr.invars]
        self.outputs = self._inline(traced.jaxpr, traced.constants, self.inputs)

    def _place(self, value: Any) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def _inline(self, jaxpr: Any, constants: Sequence[Any], inputs: list[int]) -> list[int]:
        places = dict(zip(jaxpr.constvars, map(self._place, constants), strict=True))
        places.update(zip(jaxpr.invars, inputs, strict=True))

        def find(atom: Any) -> int:
            return self._place(atom.val) if isinstance(atom, Literal) else places[atom]

        for equation in jaxpr.eqns:
            operands = list(map(find, equation.invars))
            if equation.primitive.name == "jit":
                called = equation.params["jaxpr"]
                results = self._inline(opened(called), called.consts, operands)
            else:
                results = [self._place(None) for _ in equation.outvars]
                self.steps.append(_Step(equation, operands, results))
            places.update(zip(equation.outvars, results, strict=True))
        return list(map(find, jaxpr.outvars))


def _is_relu(step: _Step) -> bool:
    body = step.equation.params["call_jaxpr"] if step.name == "custom_jvp_call" else None
    return body is not None and len(step.operands) == 1 and primitives(body) <= {"jit", "max"}


def _is_real(step: _Step) -> bool:
    return all(jnp.issubdtype(out.aval.dtype, jnp.floating) for out in step.equation.outvars)


def _passes_elements(step: _Step) -> bool:
    passes = step.name in _ELEMENTWISE | _SHAPING | _CHOOSING
    return (passes or _is_relu(step)) and _is_real(step)


class _Plan:
    """Which steps need mending, judged from the program's structure alone.

    Attributes:
        varying: The values that depend on `x`.
        zeroable: Those of them in which data or a threshold may pin an element at 0.
        roots: The roots and powers of those.
        infinite: Those of the varying values that may overflow.
        guarded: The values on the way from one of those to what absorbs it.
    """

    def __init__(self, program: _Program) -> None:
        self.varying, self.zeroable, self.roots = set(program.inputs), set[int](), set[int]()
        infinite = set[int]()
        for step in program.steps:
            if self.varying.intersection(step.operands):
                self.varying.update(step.results)
            if _passes_elements(step):
                if self.zeroable.intersection(step.operands) or self._may_pin(step):
                    self.zeroable.update(step.results)
                if step.name in _ROOTS and step.operands[0] in self.zeroable:
                    self.roots.update(step.results)
                if infinite.intersection(step.operands) or self._may_overflow(step):
                    infinite.update(step.results)

        # Only what is absorbed matters, since any other infinity shows in the value.
        self.guarded, absorbed = set[int](), set[int]()
        self.infinite = infinite = infinite & self.varying
        for step in reversed(list(filter(_passes_elements, program.steps))):
            on_the_way = step.results[0] in absorbed
            places = infinite.intersection(step.operands if on_the_way else _absorbs(step))
            absorbed |= places
            if (places or on_the_way) and step.name in _ELEMENTWISE:
                self.guarded.update(step.results)

    def _is_data(self, step: _Step, index: int) -> bool:
        literal = isinstance(step.equation.invars[index], Literal)
        return not literal and step.operands[index] not in self.varying

    def _may_pin(self, step: _Step) -> bool:
        factors = range(_ZEROING_FACTORS.get(step.name, 0))
        selects = step.name in ("max", "select_n") or _is_relu(step)
        pins = selects or any(self._is_data(step, index) for index in factors)
        return pins and step.results[0] in self.varying

    def _may_overflow(self, step: _Step) -> bool:
        if step.name in ("div", "log"):
            return self._is_data(step, -1) or step.operands[-1] in self.zeroable
        return step.name in _GROWING


def _absorbs(step: _Step) -> list[int]:
    """The operands whose infinity may leave the result finite."""
    absorbs = step.name in _ABSORBING and step.equation.params.get("y", -1) < 0
    return [step.operands[-1 if step.name == "div" else 0]] if absorbs else []


def _overflows(value: Any) -> Any:
    """Whether it is infinite, or so near that its tangent may be."""
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return False
    info = jnp.finfo(jnp.result_type(value))
    return jnp.abs(value) >= (info.max * info.eps if info.bits >= 32 else jnp.inf)


def _held(value: Any, mask: Any) -> Any:
    return jnp.where(mask, jax.lax.stop_gradient(value), value)


def _is_constant(step: _Step, operands: list[Any], constant: list[Any]) -> Any:
    """Which elements of the result stay as they are near `x`, given that of the operands."""
    if step.name in _SHAPING:
        return bind(step.equation, [jnp.broadcast_to(constant[0], jnp.shape(operands[0]))])[0]
    if step.name == "select_n":
        return jax.lax.select_n(operands[0], *jnp.broadcast_arrays(*constant[1:], operands[1])[:-1])
    if _is_relu(step):
        return constant[0] | (operands[0] < 0)
    everywhere = functools.reduce(jnp.logical_and, constant)
    if step.name == "max":
        first, second = operands
        return everywhere | (constant[0] & (first > second)) | (constant[1] & (second > first))
    factors = _ZEROING_FACTORS.get(step.name, 0)
    zeros = (flag & (value == 0) for flag, value in zip(constant[:factors], operands, strict=False))
    return functools.reduce(jnp.logical_or, zeros, everywhere)


def _evaluate(program: _Program, plan: _Plan, *inputs: Any) -> list[Any]:
    values, constant = dict(enumerate(program.values)), dict[int, Any]()
    values.update(zip(program.inputs, inputs, strict=True))
    for step in program.steps:
        operands = [values[place] for place in step.operands]
        fixed = jax.lax.stop_gradient(operands) if _passes_elements(step) else operands
        flags = [constant.get(place, place not in plan.varying) for place in step.operands]
        result, held = step.results[0] if step.results else None, []
        if plan.roots and result in plan.zeroable:
            constant[result] = _is_constant(step, fixed, flags)
        if result in plan.roots:
            held.append(flags[0] & (fixed[0] == 0))
        if result in plan.guarded:
            # Any other operand is large only by its units, as a star's mass is in grams.
            pairs = zip(step.operands, fixed, strict=True)
            suspects = [value for place, value in pairs if place in plan.infinite]
            held += [_overflows(value) for value in (*suspects, *bind(step.equation, fixed))]
        if held:
            masks = [functools.reduce(jnp.logical_or, held)] * len(operands)
            if step.name == "div":
                # Beyond this the derivative in the divisor underflows, or its tangent overflows.
                masks[1] |= jnp.abs(fixed[1]) > jnp.finfo(fixed[1].dtype).max ** 0.5
            rows = zip(step.operands, operands, masks, strict=True)
            operands = [_held(a, mask) if place in plan.varying else a for place, a, mask in rows]
        results = bind(step.equation, operands)
        results = [_held(results[0], masks[0])] if held else results
        values.update(zip(step.results, results, strict=True))
    return [values[place] for place in program.outputs]


def mend_derivatives(traced: Traced, *arguments: Any) -> Traced:
    """The same function of these arguments. One that needs no mending is returned as it is."""
    if not primitives(traced.jaxpr) & (_ROOTS | _GROWING | {"log", "div"}):
        return traced
    program = _Program(traced)
    plan = _Plan(program)
    if not plan.roots and not plan.guarded:
        return traced

    def mended(*arguments: Any) -> Any:
        return traced.outputs.unflatten(_evaluate(program, plan, *jax.tree.leaves(arguments)))

    return Traced.of(mended, *arguments)
