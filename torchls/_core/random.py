"""Seeded draws. They are made on the CPU, so that a seed means the same on every device."""

import hashlib

import torch
from torch import Tensor

from torchls._core.checks import check_integer


def derive_seed(seed: int, purpose: str) -> int:
    """A seed for one `purpose`, unrelated to those for any other."""
    check_integer("seed", seed, 0)
    return int.from_bytes(hashlib.blake2b(f"{seed} {purpose}".encode(), digest_size=7).digest())


def generator_for(seed: int, purpose: str) -> torch.Generator:
    # Data are often drawn from the same small seed, and a sketch must not repeat their numbers.
    return torch.Generator().manual_seed(derive_seed(seed, purpose))


def normals(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")


def uniforms(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")


def integers(high: int, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randint(high, shape, generator=generator, dtype=torch.int32, device="cpu")


def signs(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return 2 * integers(2, shape, generator) - 1


def sparse_signs(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """+1, 0 and -1 with odds 1:4:1, scaled to unit variance."""
    die = integers(6, shape, generator)
    return ((die == 0).double() - (die == 1).double()) * 3**0.5
