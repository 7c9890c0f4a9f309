"""Few-shot learning on scikit-learn's digits: train a network end to end through `RidgeHead`.

An episode shows the head a few labelled images of each digit, and asks about other images. The
network learns features for which that small ridge regression predicts well. Test episodes are
drawn from images that training never sees.

    python scripts/train_ridge_head.py --shots 1 --steps 300
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torchls.nn import RidgeHead

CLASSES = 10
PIXELS = 64
QUERIES = 5  # of each class, in one episode
IMAGES_PER_CLASS = 170
TEST_IMAGES_PER_CLASS = 50


class FewShotClassifier(nn.Module):
    def __init__(self, features: nn.Module) -> None:
        super().__init__()
        self.features = features
        self.head = RidgeHead(ridge=1.0, learn_ridge=True, bias=True, num_classes=CLASSES)
        # Scores near 0 and 1 are too flat to serve as logits.
        self.sharpness = nn.Parameter(torch.tensor(10.0))

    def forward(self, support: Tensor, labels: Tensor, queries: Tensor) -> Tensor:
        return self.sharpness * self.head(self.features(support), labels, self.features(queries))


def images_by_class() -> Tensor:
    """(classes, images, pixels), scaled to [0, 1]."""
    images, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    groups = [images[labels == digit][:IMAGES_PER_CLASS] for digit in range(CLASSES)]
    return torch.stack(groups).float() / 16


def run_episodes(
    model: nn.Module, images: Tensor, count: int, shots: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The logits for all queries of `count` random episodes, and their true classes."""
    classes = torch.arange(CLASSES)
    order = torch.rand(count, *images.shape[:2], generator=generator).argsort()
    drawn = images[classes.unsqueeze(-1), order[..., : shots + QUERIES]]
    support, queries = (part.flatten(1, 2) for part in drawn.split([shots, QUERIES], 2))
    logits = model(support, classes.repeat_interleave(shots), queries)
    return logits.flatten(0, 1), classes.repeat_interleave(QUERIES).repeat(count)


@torch.no_grad()
def accuracy(model: nn.Module, images: Tensor, shots: int) -> float:
    logits, truth = run_episodes(model, images, 200, shots, torch.Generator().manual_seed(0))
    return (logits.argmax(-1) == truth).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shots", type=int, default=1, choices=range(1, 21), metavar="1..20")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    shots = arguments.shots

    torch.manual_seed(arguments.seed)  # for the network's first weights
    generator = torch.Generator().manual_seed(arguments.seed)
    train, test = images_by_class().tensor_split([-TEST_IMAGES_PER_CLASS], 1)
    model = FewShotClassifier(nn.Sequential(nn.Linear(PIXELS, 128), nn.ReLU(), nn.Linear(128, 32)))
    print(f"test accuracy on pixels: {accuracy(FewShotClassifier(nn.Identity()), test, shots):.3f}")
    print(f"test accuracy before training: {accuracy(model, test, shots):.3f}")

    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    for step in range(1, arguments.steps + 1):
        loss = nn.functional.cross_entropy(*run_episodes(model, train, 8, shots, generator))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 50 == 0:
            print(f"step {step}: loss {loss.item():.3f}, ridge {model.head.ridge.item():.3f}")
    print(f"test accuracy after training: {accuracy(model, test, shots):.3f}")


if __name__ == "__main__":
    main()
