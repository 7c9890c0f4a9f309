"""What every kind of model shares. `hooks.py` says what a kind supplies."""
