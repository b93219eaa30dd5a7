"""Roots of systems of equations.

`system` is the problem, and `jacobians` its linear operator. `newton` and `derivative_free` are the
iterations, each one step of a machine. `rounding` says when a residual is 0.
"""
