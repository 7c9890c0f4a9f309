"""QR, its updates, and the subspaces that it reveals."""
