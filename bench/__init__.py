"""Benchmarks of jaxstep beside its peers. Run `python -m bench` from a checkout."""
