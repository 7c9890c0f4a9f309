"""Other problems, each reduced to the one system."""
