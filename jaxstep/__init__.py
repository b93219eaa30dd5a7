"""Smooth minimisation in JAX, built from step-size rules."""
