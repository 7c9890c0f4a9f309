"""Ratings as batches, for training loops."""
