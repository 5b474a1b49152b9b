"""All that a new JAX can break: our primitives, staged closures, meshes, and hints to XLA."""
