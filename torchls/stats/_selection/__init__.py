"""Choosing columns, and comparing models."""
