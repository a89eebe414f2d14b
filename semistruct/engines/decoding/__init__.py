"""The best structure, the k best and samples, from finished charts."""
