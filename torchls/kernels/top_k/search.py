"""The search on whichever backend suits the scores."""

from torch import Tensor

from torchls.errors import NonFiniteError
from torchls.kernels.top_k import on_torch
from torchls.kernels.top_k.problem import Limits, Scores


def top_k(scores: Scores, limits: Limits, k: int) -> tuple[Tensor, Tensor]:
    """The best scores and their keys, best first, as CPU tensors [queries, k].

    `k` is at most the number of keys. Where too few keys are left, the scores end in -inf.
    """
    values, keys, finite = on_torch.search(scores, limits, k)
    if not finite:
        raise NonFiniteError(
            "the model holds NaN or infinity, so items cannot be ranked; "
            "train again with a lower learning rate"
        )
    return values, keys
