"""``solve``, the driver and its loop, the stopping test, derivatives, paths and optimisers."""
