"""Trainable models, their one training loop, and saving and loading."""
