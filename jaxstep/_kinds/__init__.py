"""Equations and complementarity, as the bodies of compiled programs that take a `FlatCall`."""
