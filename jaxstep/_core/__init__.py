"""Vectors, pytree layouts, the feasible set and results. It imports nothing else of jaxstep."""
