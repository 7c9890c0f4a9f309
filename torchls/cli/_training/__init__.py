"""What `train` and `tune` are built from."""
