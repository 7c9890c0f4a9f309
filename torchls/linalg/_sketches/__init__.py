"""Random compression of rows and of digits."""
