"""What is done with a model of any kind, in terms of its hooks."""
