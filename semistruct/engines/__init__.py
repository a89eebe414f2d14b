"""How rules run. `dispatch.py` picks an engine for each question."""
