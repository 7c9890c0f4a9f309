"""The trainers whose models have a closed form."""

import time
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from tqdm import tqdm

from torchls._core.checks import check_number
from torchls.completion.models import Recommender, clicks
from torchls.completion.models.ease import Ease, as_links, check_links_fit
from torchls.completion.models.history import History
from torchls.completion.models.neighbors import Neighbors, Rule
from torchls.completion.models.scorer import ItemLinks
from torchls.completion.training.resources import Resources
from torchls.completion.training.trainer import Job, Trainer
from torchls.data import Ratings
from torchls.errors import InputError
from torchls.kernels.dense import invert, products_of
from torchls.kernels.neighbors import Paths, add_links


@dataclass(frozen=True, kw_only=True)
class ItemToItemTrainer(Trainer[Recommender]):
    """Learns in one step, so `fit` has no use for a checkpoint or a model to start from."""

    _needs_values: ClassVar[bool] = False

    @abstractmethod
    def _learn(self, train: Ratings, resources: Resources) -> ItemLinks: ...

    def _fit(self, job: Job) -> Recommender:
        if job.resources.processes.count > 1:  # each learns the whole, and all must learn the same
            self._identity(job)
        start, train = time.perf_counter(), job.counted().train
        scorer = self._learn(train, job.resources)
        model = Recommender(train.num_users, train.num_items)
        model.add_module(type(scorer).__name__.lower(), scorer)
        model.user_ids, model.item_ids = train.user_ids, train.item_ids
        model.interactions = History.of(train).with_repeats(train)
        metrics = {"epoch": 1, "seconds": time.perf_counter() - start}
        if job.valid is not None:
            metrics["valid_ndcg"] = model.evaluate(job.valid)["ndcg"]
        model.history = [metrics]
        return model


@dataclass(frozen=True, kw_only=True)
class ItemKNN(ItemToItemTrainer):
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
class EASE(ItemToItemTrainer):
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
        shown = self.progress if resources.processes.leads else False
        hidden = None if shown is None else not shown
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
