import torch

import torchls
from torchls import nn

A = torch.arange(24.0).reshape(6, 4).square().sin()
B = torch.arange(12.0).reshape(6, 2).cos()


def called(*arguments):
    def use(layer):
        output = layer(*arguments)
        learned = [each for each in layer.parameters() if each.requires_grad]
        gradients = torch.autograd.grad(output.square().sum(), learned) if learned else []
        return [output.detach(), list(gradients), dict(layer.state_dict()), len(repr(layer)) > 0]

    return use


def recursive():
    layer = nn.RecursiveLeastSquares(4, 2, ridge=0.5, bias=True)
    layer.add_rows(A, B)
    return layer


def continued(layer):
    before = layer(A)
    layer.add_rows(A[:2] + 1, B[:2])
    return [before, layer(A)]


CASES = {
    "LeastSquares": (lambda: nn.LeastSquares(0.3, True, method="qr"), called(A, B)),
    "LeastSquares with a solver": (
        lambda: nn.LeastSquares(solver=torchls.total_lstsq),
        called(A, B[:, 0]),
    ),
    "RidgeHead": (lambda: nn.RidgeHead(0.5, True, bias=True), called(A, B, A[:3])),
    "RidgeHead with classes": (
        lambda: nn.RidgeHead(num_classes=3, check=False),
        called(A, torch.tensor([0, 1, 2, 0, 1, 2]), A[:2]),
    ),
    "FoldIn": (lambda: nn.FoldIn(0.2, True, ridge_per_rating=0.1), called(A, B.T, B.T > -0.5)),
    "LowRankLinear": (lambda: nn.LowRankLinear(4, 3, 2), called(A)),
    "RecursiveLeastSquares": (recursive, continued),
}
