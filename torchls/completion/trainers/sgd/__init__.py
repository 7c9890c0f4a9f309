"""Gradient descent: its settings, its step sizes, and how ratings reach the kernels."""
