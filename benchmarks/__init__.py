"""Speed and memory beside other libraries. `make benchmark` runs it."""
