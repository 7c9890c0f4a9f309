"""Objects as users store them with `torch.save`, a module for each package.

Each module has `CASES`: for each name, a function that makes the object and one that uses it.
`python -m tests.released.pickles COMMIT PACKAGE`, run on a release, stores the objects with what
their use gave.
"""
