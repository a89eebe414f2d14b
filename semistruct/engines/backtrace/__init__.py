"""Reading derivations out of finished charts: the best, samples and the k best."""
