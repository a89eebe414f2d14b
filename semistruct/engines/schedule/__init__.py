"""The order in which rules run and where their charts lie, as plain data that imports no JAX."""
