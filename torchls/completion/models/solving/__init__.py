"""Solves a factorization's rows after training, for a fold-in or for visitors."""
