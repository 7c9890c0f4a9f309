"""Exact, sampled and approximate posteriors."""
