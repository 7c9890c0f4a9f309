"""Linear models and their diagnostics."""
