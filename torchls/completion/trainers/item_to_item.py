"""The trainers of links between items."""

from dataclasses import dataclass

import torch
from tqdm import tqdm

from torchls._core.checks import check_number
from torchls.completion.models import Recommender, clicks
from torchls.completion.models.ease import Ease, as_links, check_links_fit
from torchls.completion.models.neighbors import Neighbors, Rule
from torchls.completion.models.scorer import ItemLinks
from torchls.completion.trainers.one_step import OneStepTrainer
from torchls.completion.training.resources import Resources
from torchls.completion.training.trainer import Job
from torchls.data import Ratings
from torchls.errors import InputError
from torchls.kernels.dense import invert, products_of
from torchls.kernels.neighbors import Paths, add_links


@dataclass(frozen=True, kw_only=True)
class ItemKNN(OneStepTrainer):
    """Recommends the items that most often go with a user's own.

    X is 1 where a pair's values add up to more than 0, or the pair's weight if there is one. With
    d the sums of its rows and columns, item i links to another item j by

        d_i^-1/2 * d_j^-popularity * sum over users u of X_ui * d_u^-activity * X_uj.

    A user's scores are their row of X times the links. With `activity=0` a link is a cosine.

    Args:
        k: How many of its strongest links each item keeps.
        popularity: From 0 to 2. More favours rarer items.
        activity: From 0 to 2. More gives less weight to users with many items.

    Example:
        >>> clicks = Ratings(["ann", "ann", "bob"], ["tea", "milk", "tea"])
        >>> ItemKNN().fit(clicks).recommend("bob").items
        [['milk']]
    """

    k: int = 200
    popularity: float = 0.5
    activity: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        Rule(self.k, self.popularity, self.activity).check()

    def _learn(self, train: Ratings, resources: Resources) -> ItemLinks:
        rule = Rule(int(self.k), float(self.popularity), float(self.activity), to_itself=False)
        like = torch.empty(0, dtype=resources.dtype, device=resources.device)
        return Neighbors.learn(train, rule, resources.backend, like)


@dataclass(frozen=True, kw_only=True)
class EASE(OneStepTrainer):
    """Predicts each item's column of X from all the others by ridge regression (Steck, 2019).

    With X as for `ItemKNN`, the links B minimize |X - XB|^2 + reg |B|^2 with a diagonal of zeros.
    They take items^2 numbers and items^3 / 2 multiplications, so a catalogue that is too large
    for the memory is refused at once.

    Args:
        reg: The penalty, above 0. Data with more interactions for each item needs more.

    Example:
        >>> clicks = Ratings(["ann", "ann", "bob"], ["tea", "milk", "tea"])
        >>> EASE().fit(clicks).recommend("bob").items
        [['milk']]
    """

    reg: float = 200.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("reg", self.reg, positive=True)

    def _fit(self, job: Job) -> Recommender:
        for device in {job.resources.device, torch.device("cpu")}:
            check_links_fit(job.train.num_items, device, self.dtype)
        return super()._fit(job)

    def _learn(self, train: Ratings, resources: Resources) -> ItemLinks:
        by_user, by_item = (clicks.positive(train.table.grouped(side)) for side in ("user", "item"))
        size, ones = train.num_items, torch.ones(train.num_users, dtype=self.dtype, device="cpu")
        matrix = ones.new_zeros(size, size)
        backend = clicks.link_backend(resources.backend, resources.device)
        add_links(backend, Paths(by_item, by_user, ones, size), matrix)
        matrix = matrix.to(resources.device)
        matrix.diagonal().add_(self.reg)
        hidden = resources.processes.hides_progress(self.progress)
        try:
            with tqdm(desc="EASE", total=size, unit="item", disable=hidden) as bar:
                for count in invert(matrix, products_of(resources.backend)):
                    bar.update(count)
        except torch.linalg.LinAlgError:
            raise InputError(
                f"reg={self.reg:g} is lost in the rounding of these clicks' products; raise it, "
                "make their weights smaller, or use dtype=torch.float64"
            ) from None
        return Ease(*as_links(matrix), self.reg)
