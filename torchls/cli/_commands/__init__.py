"""A command a file: `add_parser(commands)`, and `run(args)`, which may return a status."""
