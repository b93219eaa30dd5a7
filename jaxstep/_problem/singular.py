"""Mends derivatives that JAX makes NaN where the function is smooth.

The chain rule multiplies 0 by infinity in two harmless places: at a root or a power of a number
that is 0 whatever `x` is, as `(dose / c) ** n` at a dose of 0, and where something infinite is
absorbed, as in `1 / (1 + exp(z))`. The derivative through either is 0. So the function is traced
again, with `stop_gradient` on just those elements. No value changes.

A zero that depends on `x`, as in `sqrt(x)` at 0, has a truly infinite derivative, and is left.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxstep._core.abilities import primitives
from jaxstep._core.traced import Traced

_ROOTS = frozenset(["pow", "sqrt", "cbrt"])
_GROWING = frozenset(["exp", "exp2", "expm1", "cosh", "sinh", "pow"])
_ABSORBING = frozenset(["div", "exp", "pow", "integer_pow", "rsqrt", "tanh", "logistic", "atan"])
_ARITHMETIC = frozenset("add sub mul neg abs square log log1p max min".split())  # noqa: SIM905
_ELEMENTWISE = _ROOTS | _GROWING | _ABSORBING | _ARITHMETIC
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
            if (called := _called(equation)) is not None:
                results = self._inline(called.jaxpr, called.consts, operands)
            else:
                results = [self._place(None) for _ in equation.outvars]
                self.steps.append(_Step(equation, operands, results))
            places.update(zip(equation.outvars, results, strict=True))
        return list(map(find, jaxpr.outvars))


def _called(equation: Any) -> Any:
    """The body of a call that means no more than its body does."""
    if equation.primitive.name == "jit":
        return equation.params["jaxpr"]
    body = equation.params.get("call_jaxpr")
    is_relu = equation.primitive.name == "custom_jvp_call" and primitives(body.jaxpr) <= {
        "jit",
        "max",
    }
    return body if is_relu else None


def _is_real(step: _Step) -> bool:
    return all(jnp.issubdtype(out.aval.dtype, jnp.floating) for out in step.equation.outvars)


def _passes_elements(step: _Step) -> bool:
    passes = step.name in _ELEMENTWISE | _SHAPING | {"convert_element_type", "select_n"}
    return passes and _is_real(step)


class _Plan:
    """Which steps need mending, judged from the program's structure alone."""

    def __init__(self, program: _Program) -> None:
        self.varying, self.zeroable, infinite = set(program.inputs), set[int](), set[int]()
        self.roots: list[_Step] = []
        for step in program.steps:
            varies = [place in self.varying for place in step.operands]
            if any(varies):
                self.varying.update(step.results)
            if not _passes_elements(step):
                continue
            data = [
                atom.aval.size > 1 or not isinstance(atom, Literal) for atom in step.equation.invars
            ]
            fixed = [is_data and not flag for is_data, flag in zip(data, varies, strict=True)]
            meets_zero = any(varies) and {
                "mul": any(fixed), "div": fixed[0], "max": not all(varies), "select_n": True,
            }.get(step.name, False)  # fmt: skip
            if meets_zero or self.zeroable.intersection(step.operands):
                self.zeroable.update(step.results)
            if step.name in _ROOTS and step.operands[0] in self.zeroable:
                self.roots.append(step)
            pole = {"div": fixed[-1], "log": fixed[0] or step.operands[0] in self.zeroable}
            if pole.get(step.name, step.name in _GROWING) or infinite.intersection(step.operands):
                infinite.update(step.results)

        # Only what is absorbed matters, since any other infinity shows in the value.
        self.absorbed, self.guarded = set[int](), set[int]()
        for step in reversed(list(filter(_passes_elements, program.steps))):
            absorbing = step.results[0] in self.absorbed
            if (
                places := infinite
                & self.varying
                & set(step.operands if absorbing else _absorbs(step))
            ):
                self.absorbed |= places
            if places or absorbing:
                self.guarded.add(step.results[0])


def _absorbs(step: _Step) -> Iterator[int]:
    """The operands whose infinity may leave the result finite."""
    if step.name in _ABSORBING and step.equation.params.get("y", -1) < 0:
        yield step.operands[-1 if step.name == "div" else 0]


def _held(value: Any, mask: Any) -> Any:
    return jnp.where(mask, jax.lax.stop_gradient(value), value)


def _is_constant(step: _Step, operands: list[Any], constant: list[Any]) -> Any:
    """Which elements of the result stay as they are near `x`, given that of the operands."""
    if step.name in _SHAPING:
        return _bind(step, [jnp.broadcast_to(constant[0], jnp.shape(operands[0]))])[0]
    if step.name == "select_n":
        return jax.lax.select_n(operands[0], *jnp.broadcast_arrays(*constant[1:], operands[1])[:-1])
    everywhere = functools.reduce(jnp.logical_and, constant)
    if step.name == "max":
        first, second = operands
        return everywhere | (constant[0] & (first > second)) | (constant[1] & (second > first))
    factors = {"mul": 2, "div": 1}.get(step.name, 0)
    zeros = (flag & (value == 0) for flag, value in zip(constant[:factors], operands, strict=False))
    return functools.reduce(jnp.logical_or, zeros, everywhere)


def _bind(step: _Step, operands: list[Any]) -> list[Any]:
    primitive = step.equation.primitive
    with step.equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(step.equation.params))
    return results if primitive.multiple_results else [results]


def _evaluate(program: _Program, plan: _Plan, *inputs: Any) -> list[Any]:
    values, constant = dict(enumerate(program.values)), dict[int, Any]()
    values.update(zip(program.inputs, inputs, strict=True))
    roots = {step.results[0] for step in plan.roots}
    for step in program.steps:
        operands = [values[place] for place in step.operands]
        fixed = jax.lax.stop_gradient(operands) if _passes_elements(step) else operands
        flags = [constant.get(place, place not in plan.varying) for place in step.operands]
        result, held = step.results[0] if step.results else None, []
        if roots and result in plan.zeroable:
            constant[result] = _is_constant(step, fixed, flags)
        if result in roots:
            held.append(flags[0] & (fixed[0] == 0))
        if result in plan.guarded and step.name in _ELEMENTWISE:
            held += [jnp.isinf(value) for value in (*fixed, *_bind(step, fixed))]
        if held:
            masks = [functools.reduce(jnp.logical_or, held)] * len(operands)
            if step.name == "div":
                # Beyond this the derivative in the divisor underflows, or its tangent overflows.
                masks[1] |= jnp.abs(fixed[1]) > jnp.finfo(fixed[1].dtype).max ** 0.5
            rows = zip(step.operands, operands, masks, strict=True)
            operands = [_held(a, mask) if place in plan.varying else a for place, a, mask in rows]
        results = _bind(step, operands)
        values.update(
            zip(step.results, [_held(results[0], masks[0])] if held else results, strict=True)
        )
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
