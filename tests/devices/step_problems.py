"""Random problems and batches for SGD's mini-batch steps."""

import torch

from torchls.kernels.sgd import StepProblem, Table

USERS, ITEMS = 40, 7


def step_problem(rank, biases, dtype, device="cpu"):
    generator = torch.Generator().manual_seed(0)

    def table(rows):
        factors = torch.randn(rows, rank, generator=generator, dtype=dtype) / rank**0.5
        offsets = torch.randn(rows, generator=generator, dtype=dtype)
        rates = torch.rand(rows, 4, generator=generator, dtype=dtype) / 5
        return Table(factors.to(device), offsets.to(device) if biases else None, rates.to(device))

    settings = {"shift": 0.3, "scale": 0.7, "stiffness": 3.1, "bias_stiffness": 4.7}
    return StepProblem(users=table(USERS), items=table(ITEMS), **settings)


def batch(count, dtype, device="cpu"):
    """Users and items repeat within it."""
    generator = torch.Generator().manual_seed(count)
    users, items = (torch.randint(rows, (count,), generator=generator) for rows in (USERS, ITEMS))
    values = torch.randn(count, generator=generator, dtype=dtype)
    return users.to(device), items.to(device), values.to(device)
