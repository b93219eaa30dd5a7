"""Minima under general constraints, by a primal-dual interior-point method.

`program` is the problem, and `units` makes it free of the caller's. `barrier` gives Newton's step,
`search` judges a trial, `optimality` has the tests for a minimum, and `interior` the iteration.
"""
