"""SLSQP with compiled callbacks, and Ipopt through CasADi, which evaluates in C++."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from bench.constrained.families import Family

_QUIET: Any = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def slsqp(family: Family) -> Callable[..., Any]:
    def compiled(function: Any) -> Any:
        jitted = jax.jit(function)
        return lambda x, p: np.array(jitted(x, p))

    f, grad = compiled(family.f), compiled(jax.grad(family.f))
    ones, kinds = np.ones(family.size), {"eq": family.equalities, "ineq": family.inequalities}
    constraints = [
        {"type": kind, "fun": compiled(c), "jac": compiled(jax.jacfwd(c))}
        for kind, c in kinds.items()
        if c(ones, ones).size
    ]
    # It evaluates on the bounds, where a logarithm is not finite.
    bounds = optimize.Bounds(family.lower + 1e-10, family.upper)

    def solve(x0: Any, p: Any) -> Any:
        given = [each | {"args": (p,)} for each in constraints]
        return optimize.minimize(
            f, x0, (p,), "SLSQP", grad, bounds=bounds, constraints=given, tol=1e-9
        )

    return solve


def ipopt(family: Family) -> Callable[..., np.ndarray]:
    """The family's functions are run on arrays of CasADi's symbols."""
    import casadi

    x, p = (casadi.SX.sym(name, family.size) for name in "xp")
    arrays = [np.fromiter(casadi.vertsplit(each), object) for each in (x, p)]
    f, equalities, inequalities = (part(*arrays, np) for part in family[1:4])
    g = casadi.vertcat(*equalities, *inequalities)
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "p": p, "f": f, "g": g}, _QUIET)
    upper = np.r_[np.zeros(len(equalities)), np.full(len(inequalities), np.inf)]
    ends = {"lbx": family.lower, "ubx": family.upper, "lbg": 0, "ubg": upper}
    return lambda x0, p: np.array(solver(x0=x0, p=p, **ends)["x"]).ravel()


@dataclasses.dataclass(frozen=True)
class Swing:
    """A cart-pole by the trapezoidal rule. A row is its place, angle, their rates, and a force."""

    steps: int
    duration: float = 2.0

    @property
    def x0(self) -> np.ndarray:
        return np.linspace(0, 1, self.steps)[:, None] * np.array([1, np.pi, 0, 0, 0])

    @property
    def bounds(self) -> dict[str, Any]:
        most = np.broadcast_to([2, np.inf, np.inf, np.inf, 10], self.x0.shape)
        return {"lower": -most, "upper": most}

    def cost(self, x: Any) -> Any:
        return x[:, 4].T @ x[:, 4] * (self.duration / self.steps)

    def defects(self, x: Any, library: Any = jnp) -> list[Any]:
        sin, cos, spin, force = library.sin(x[:, 1]), library.cos(x[:, 1]), x[:, 3], x[:, 4]
        cart = (force + 0.3 * sin * (0.5 * spin**2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        rates = x[:, 2], spin, cart, -(cart * cos + 9.81 * sin) / 0.5
        half = self.duration / (self.steps - 1) / 2
        rows = [x[1:, k] - x[:-1, k] - half * (r[1:] + r[:-1]) for k, r in enumerate(rates)]
        return rows + [x[end, k] - self.x0[end, k] for end in (0, -1) for k in range(4)]

    def by_ipopt(self) -> Callable[[], tuple[float, int]]:
        import casadi

        x = casadi.SX.sym("x", *self.x0.shape)
        program = {
            "x": casadi.vec(x),
            "f": self.cost(x),
            "g": casadi.vertcat(*self.defects(x, casadi)),
        }
        solver = casadi.nlpsol("ipopt", "ipopt", program, _QUIET)
        x0, lower, upper = (each.ravel("F") for each in (self.x0, *self.bounds.values()))

        def solve() -> tuple[float, int]:
            value = solver(x0=x0, lbx=lower, ubx=upper, lbg=0, ubg=0)["f"]
            return float(value), solver.stats()["iter_count"]

        return solve
