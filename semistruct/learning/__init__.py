"""Ways to learn with any distribution: losses, gradient estimators, counting and EM."""
