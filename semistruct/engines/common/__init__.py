"""What every engine shares: a problem, and the JAX primitives that pick a way to run it."""
