"""A linear layer whose weight is a product of two thin matrices."""

from typing import Self

import torch
from torch import Tensor, nn

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_integer
from torchls._core.tensor_checks import check_finite, check_shape
from torchls.errors import InputError, ShapeError
from torchls.linalg import truncated_svd
from torchls.solvers.internal import like, promote


class LowRankLinear(nn.Module):
    """`nn.Linear` with `weight = left @ right`, in rank (in_features + out_features) numbers.

    Args:
        in_features, out_features, bias, device, dtype: as for `nn.Linear`.
        rank: from 1 to the smaller of the two sizes.

    Shape:
        (*, in_features) gives (*, out_features). `left` is (out_features, rank) and `right`
        (rank, in_features).

    Example:
        >>> small = LowRankLinear.from_linear(nn.Linear(512, 256), rank=16)
        >>> small(torch.randn(4, 512)).shape
        torch.Size([4, 256])
    """

    bias: nn.Parameter | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        rank: int,
        bias: bool = True,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_integer("in_features", in_features, 1)
        check_integer("out_features", out_features, 1)
        check_integer("rank", rank, 1, min(in_features, out_features))
        self.in_features, self.out_features, self.rank = in_features, out_features, rank
        self.left = nn.Parameter(torch.empty(out_features, rank, device=device, dtype=dtype))
        self.right = nn.Parameter(self.left.new_empty(rank, in_features))
        offsets = nn.Parameter(self.left.new_empty(out_features)) if bias else None
        self.register_parameter("bias", offsets)
        self.reset_parameters()

    @classmethod
    @full_precision
    @torch.no_grad()
    def from_linear(
        cls, layer: nn.Linear, rank: int, inputs: Tensor | None = None, *, check: bool = True
    ) -> Self:
        """The layer of that rank that is closest to `layer`, on its device and in its dtype.

        Args:
            layer: is left as it is.
            rank: from 1 to the smaller of its sizes.
            inputs: samples (*, in_features). The outputs on them are then matched in the
                least-squares sense, with the help of the bias, and not the weights.
            check: refuse NaN and infinity.
        """
        if not isinstance(layer, nn.Linear):
            raise InputError(f"layer must be an nn.Linear, not {type(layer).__name__}")
        has_bias = layer.bias is not None
        # Made on the meta device, it draws nothing from the global generator.
        sizes = layer.in_features, layer.out_features, rank
        new = cls(*sizes, has_bias, device="meta", dtype=layer.weight.dtype)
        new.to_empty(device=layer.weight.device).train(layer.training)
        [weight] = promote(weight=layer.weight)
        if check:
            check_finite("the layer's weight", weight)

        outputs, centre = weight, weight.new_zeros(layer.in_features)
        if inputs is not None:
            samples = _samples(inputs, weight, check)
            centre = samples.mean(0) if has_bias else centre
            outputs = _outputs_to_match(weight, samples - centre)
        directions = truncated_svd(outputs, rank, check=False).U
        U, S, Vh = truncated_svd(directions.mT @ weight, rank, check=False)
        left, right = directions @ U * S.sqrt(), S.sqrt().unsqueeze(-1) * Vh  # balanced, to train
        new.left.copy_(left).requires_grad_(layer.weight.requires_grad)
        new.right.copy_(right).requires_grad_(layer.weight.requires_grad)
        if new.bias is not None:
            new.bias.copy_(layer.bias + weight @ centre - left @ (right @ centre))
            new.bias.requires_grad_(layer.bias.requires_grad)
        return new

    @property
    def weight(self) -> Tensor:
        """`left @ right`, formed anew on each use."""
        return self.left @ self.right

    def reset_parameters(self) -> None:
        """Draw factors whose product has the variance of a new `nn.Linear`'s weight."""
        bound = self.in_features**-0.5
        nn.init.uniform_(self.right, -bound, bound)
        nn.init.normal_(self.left, std=self.rank**-0.5)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -bound, bound)

    def forward(self, input: Tensor) -> Tensor:
        """`input @ weight.T + bias`, without forming the weight."""
        return nn.functional.linear(nn.functional.linear(input, self.right), self.left, self.bias)

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"rank={self.rank}, bias={self.bias is not None}"
        )


def _samples(inputs: Tensor, weight: Tensor, check: bool) -> Tensor:
    inputs = like("inputs", inputs, weight)
    check_shape("inputs", inputs, weight.shape[-1])
    if inputs.numel() == 0:
        raise ShapeError("inputs holds no samples; leave it out to match the weights")
    if check:
        check_finite("inputs", inputs)
    return inputs.reshape(-1, weight.shape[-1])


def _outputs_to_match(weight: Tensor, samples: Tensor) -> Tensor:
    """Columns whose leading singular vectors are the output directions to keep.

    A faint copy of the weight decides the directions that too few samples leave open.
    """
    summary = torch.linalg.qr(samples, mode="r").R
    summary = summary / summary.abs().amax().clamp_min(torch.finfo(weight.dtype).tiny)
    return torch.cat([weight @ summary.mT, torch.finfo(weight.dtype).eps ** 0.5 * weight], -1)
