"""Measurements for the manual that the installed package has no need of. `python -m benchmarks` runs them."""
