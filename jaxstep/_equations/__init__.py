"""Roots of systems of equations.

`system` is the problem, and `jacobians` its linear operator. `newton` and `derivative_free` are the
iterations, each one step of a machine. `accelerators` has the steps of the second, and `rounding`
says when a residual is 0.
"""
