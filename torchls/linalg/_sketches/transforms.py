"""The sketches that do not look at the data. Each is drawn anew from its seed, block by block."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.random import generator_for, integers, signs

_BLOCK_ENTRIES = 2**20
# Below this many entries a tensor operation costs more to start than to run.
_WORTHWHILE_ENTRIES = 2**11
_HADAMARD_RADIX = 16


@dataclass(frozen=True)
class Transform(ABC):
    """A random matrix S of shape (size, rows)."""

    size: int
    rows: int
    seed: int

    def multiply(self, X: Tensor, transposed: bool) -> Tensor:
        """SX or S'X, differentiable in X."""
        return _Product.apply(X, self, transposed)

    @abstractmethod
    def compress(self, X: Tensor) -> Tensor:
        """SX, for X of shape (*, rows, k)."""

    @abstractmethod
    def expand(self, Z: Tensor) -> Tensor:
        """S'Z, for Z of shape (*, size, k)."""

    def _zeros(self, like: Tensor) -> Tensor:
        return like.new_zeros(*like.shape[:-2], self.size, like.shape[-1])

    def _spans(self, length: int) -> list[slice]:
        starts = range(0, self.rows, length)
        return [slice(start, min(start + length, self.rows)) for start in starts]


@dataclass(frozen=True)
class Dense(Transform):
    """Independent entries, which `draw` gives with mean 0 and variance 1."""

    draw: Callable[[tuple[int, ...], torch.Generator], Tensor]

    def compress(self, X: Tensor) -> Tensor:
        total = self._zeros(X)
        for span, block in self._blocks(X):
            total += block @ X[..., span, :]
        return total / self.size**0.5

    def expand(self, Z: Tensor) -> Tensor:
        return torch.cat([block.mT @ Z for _, block in self._blocks(Z)], -2) / self.size**0.5

    def _blocks(self, like: Tensor) -> Iterator[tuple[slice, Tensor]]:
        generator = generator_for(self.seed, "dense")
        for span in self._spans(max(_BLOCK_ENTRIES // self.size, 64)):
            yield span, self.draw((self.size, span.stop - span.start), generator).to(like)


@dataclass(frozen=True)
class CountSketch(Transform):
    """Each row is added, with a random sign, to one row of the result.

    A run of `size` rows lands in cyclic order from a random start. Two rows then meet with
    probability at most 1/size, which is all that CountSketch's error bound asks, and the product
    streams through memory where a free choice for each row would jump about.
    """

    def compress(self, X: Tensor) -> Tensor:
        starts, flips = self._draw(X)
        total = self._zeros(X)
        if total.numel() < _WORTHWHILE_ENTRIES:
            targets = self._targets(starts).to(X.device).unsqueeze(-1).expand_as(X)
            for span in self._spans(_BLOCK_ENTRIES // max(total[..., 0, :].numel(), 1)):
                total.scatter_add_(-2, targets[..., span, :], X[..., span, :] * flips[span])
            return total
        if X.stride(-2) == 1:  # column-major input is summed quickest into its own layout
            total = total.mT.contiguous().mT
        for span, start in zip(self._spans(self.size), starts.tolist(), strict=True):
            wrap = min(span.start + self.size - start, span.stop)
            for first, last, at in ((span.start, wrap, start), (wrap, span.stop, 0)):
                target = total.narrow(-2, at, last - first)
                target.addcmul_(X[..., first:last, :], flips[first:last])
        return total

    def expand(self, Z: Tensor) -> Tensor:
        starts, flips = self._draw(Z)
        return Z.index_select(-2, self._targets(starts).to(Z.device)).mul_(flips)

    def _draw(self, like: Tensor) -> tuple[Tensor, Tensor]:
        generator = generator_for(self.seed, "countsketch")
        starts = integers(self.size, (-(-self.rows // self.size),), generator)
        return starts, signs((self.rows, 1), generator).to(like)

    def _targets(self, starts: Tensor) -> Tensor:
        places = starts.unsqueeze(-1) + torch.arange(self.size, device=starts.device)
        return places.flatten()[: self.rows] % self.size


@dataclass(frozen=True)
class Hadamard(Transform):
    """Random signs, a Walsh-Hadamard transform of the zero-padded rows, then a sample of them.

    The transform is a Kronecker product, so each block of rows is transformed alone and enters
    each sampled row with a sign of its own.
    """

    def compress(self, X: Tensor) -> Tensor:
        total = self._zeros(X)
        for span, flips, picks, pick_signs in self._blocks(X):
            padding = X.new_zeros(*X.shape[:-2], self._block_length - len(flips), X.shape[-1])
            mixed = _walsh_hadamard(torch.cat([X[..., span, :] * flips, padding], dim=-2))
            total.addcmul_(mixed.index_select(-2, picks), pick_signs)
        return total / self.size**0.5

    def expand(self, Z: Tensor) -> Tensor:
        pieces = []
        for _, flips, picks, pick_signs in self._blocks(Z):
            spread = Z.new_zeros(*Z.shape[:-2], self._block_length, Z.shape[-1])
            spread.index_add_(-2, picks, Z * pick_signs)
            pieces.append(_walsh_hadamard(spread)[..., : len(flips), :] * flips)
        return torch.cat(pieces, -2) / self.size**0.5

    @property
    def _block_length(self) -> int:
        return _power_of_two_from(min(self.rows, max(self.size, _HADAMARD_RADIX**3)))

    def _blocks(self, like: Tensor) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        generator = generator_for(self.seed, "hadamard")
        padded, length = _power_of_two_from(self.rows), self._block_length
        order = torch.randperm(padded, generator=generator, device="cpu")
        sample = order.repeat(-(-self.size // padded))[: self.size].to(like.device)
        for number, span in enumerate(self._spans(length)):
            flips = signs((span.stop - span.start, 1), generator).to(like)
            pick_signs = _hadamard_entries(sample // length, number, padded // length)
            yield span, flips, sample % length, pick_signs.to(like).unsqueeze(-1)


def _power_of_two_from(number: int) -> int:
    return 1 << (number - 1).bit_length()


def _hadamard_entries(rows: Tensor, columns: Tensor | int, order: int) -> Tensor:
    """Entry (i, j) of Sylvester's matrix is -1 if i and j share an odd number of bits."""
    bits = torch.arange(order.bit_length(), device=rows.device)
    return 1 - 2 * (((rows & columns).unsqueeze(-1) >> bits).sum(-1) & 1)


def _walsh_hadamard(X: Tensor) -> Tensor:
    """HX, by small matrix products, which take fewer passes than butterflies of two."""
    shape = X.shape
    stride = shape[-2]
    while stride > 1 and X.numel():
        radix = min(stride, _HADAMARD_RADIX)
        stride //= radix
        places = torch.arange(radix, device=X.device)
        factor = _hadamard_entries(places.unsqueeze(-1), places, radix).to(X)
        X = factor @ X.reshape(-1, radix, stride * shape[-1])
    return X.reshape(shape)


class _Product(torch.autograd.Function):
    """Backward draws S again; plain autograd would keep every block, and so all of S."""

    @staticmethod
    @full_precision
    def forward(X: Tensor, transform: Transform, transposed: bool) -> Tensor:
        return transform.expand(X) if transposed else transform.compress(X)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Transform, bool], output: Tensor) -> None:
        _, ctx.transform, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return ctx.transform.multiply(gradients[0], not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return ctx.transform.multiply(tangents[0], ctx.transposed)

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], X: Tensor, transform: Transform, transposed: bool
    ) -> tuple[Tensor, int]:
        return transform.multiply(X.movedim(in_dims[0], 0), transposed), 0
