"""The search in tensor operations, on any device, a block of queries at a time."""

import itertools
import math

import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows, block_spans, entries_of, row_offsets
from torchls._core.tensors import all_finite
from torchls.kernels.top_k.problem import Limits, Lists, Scores, SparseTerm, not_finite

_CPU_BLOCK_QUERIES = 128  # enough for the product's full speed; more would leave the cache
_MOST_BLOCK_SCORES = 2**25
_MOST_BLOCK_LINKS = 2**22


@torch.no_grad()
def search(scores: Scores, limits: Limits, k: int) -> tuple[Tensor, Tensor]:
    """As `top_k`."""
    (count, num_keys), like = scores.shape, scores.like
    depth = _group_size(num_keys, k)
    width = depth * 16 * math.ceil(num_keys / (depth * 16))
    step = max(1, _MOST_BLOCK_SCORES // width)
    if like.is_cpu:
        step = min(step, _CPU_BLOCK_QUERIES)
    start_values = like.new_full([width], -math.inf)
    start_values.narrow(0, 0, num_keys).copy_(_start_values(scores, limits))
    best = []
    for start in range(0, count, step):
        block = slice(start, min(start + step, count))
        found = start_values.repeat(block.stop - start, 1)
        _add_products(found.narrow(1, 0, num_keys), scores, block)
        _hide(found, limits.of(block))
        best.append(_top_k(found, k, depth))
    values, keys = (torch.cat(parts) for parts in zip(*best, strict=True))
    values = _finished(values, scores).cpu()
    tensors = *itertools.chain(*scores.dense), scores.key_biases, scores.query_biases
    finite = all(all_finite(tensor) for tensor in tensors if tensor is not None)
    if not (finite and (values < math.inf).all()):
        raise not_finite()
    return values, keys.cpu().clamp_(max=num_keys - 1)


@torch.no_grad()
def all_scores(scores: Scores) -> Tensor:
    """The whole matrix."""
    found = _start_values(scores, Limits()).repeat(scores.shape[0], 1)
    _add_products(found, scores, slice(0, scores.shape[0]))
    return _finished(found, scores)


def _start_values(scores: Scores, limits: Limits) -> Tensor:
    """Each key's bias, or -inf if no query may have it."""
    like, biases = scores.like, scores.key_biases
    values = like.new_zeros(scores.shape[1]) if biases is None else biases
    if limits.trained is not None:
        untrained = torch.from_numpy(~limits.trained).to(like.device) & (values == 0)
        for term in scores.dense:
            untrained &= ~term.keys.any(dim=1)
        values = values.masked_fill(untrained, -math.inf)
    if limits.offered is not None:
        values = values.masked_fill(torch.from_numpy(~limits.offered).to(like.device), -math.inf)
    return values


def _add_products(found: Tensor, scores: Scores, block: slice) -> None:
    for queries, keys in scores.dense:
        found.addmm_(queries.narrow(0, block.start, len(found)), keys.T)
    for term in scores.sparse:
        _add_sparse_term(found, term, block)


def _add_sparse_term(found: Tensor, term: SparseTerm, block: slice) -> None:
    sources, links = term
    rows = torch.arange(block.start, block.stop, device=sources.offsets.device)
    places, entries = entries_of(sources.offsets, rows)
    columns, weights = sources.columns[entries].long(), sources.values[entries]
    if isinstance(links, SparseRows):
        _add_sparse_links(found, places, columns, weights, links)
    else:
        starts = torch.searchsorted(places, rows - block.start).to(links.device)
        found += torch.nn.functional.embedding_bag(
            columns.to(links.device),
            links,
            starts,
            mode="sum",
            per_sample_weights=weights.to(links),
        )


def _add_sparse_links(
    found: Tensor, places: Tensor, rows: Tensor, weights: Tensor, links: SparseRows
) -> None:
    places, rows, weights = (each.to(links.offsets.device) for each in (places, rows, weights))
    ends = row_offsets((links.offsets[rows + 1] - links.offsets[rows]).cpu())
    for start, stop in block_spans(ends, 0, len(rows), _MOST_BLOCK_LINKS):
        owners, entries = entries_of(links.offsets, rows.narrow(0, start, stop - start))
        owners += start
        cells = places[owners].to(found.device), links.columns[entries].to(found.device)
        terms = (weights[owners] * links.values[entries]).to(found)
        found.index_put_(cells, terms, accumulate=True)


def _hide(found: Tensor, limits: Limits) -> None:
    if limits.allowed is not None:
        barred = torch.from_numpy(limits.allowed.rows >= 0).to(found.device)
        barred = barred.unsqueeze(1).repeat(1, found.shape[1])
        barred.view(-1).index_fill_(0, _cells(limits.allowed, found), False)
        found.masked_fill_(barred, -math.inf)
    for lists in limits.hidden:
        found.view(-1).index_fill_(0, _cells(lists, found), -math.inf)


def _cells(lists: Lists, found: Tensor) -> Tensor:
    offsets, columns, rows = map(torch.from_numpy, lists)
    places, entries = entries_of(offsets, rows)
    return (places * found.shape[1] + columns[entries]).to(found.device)


def _finished(values: Tensor, scores: Scores) -> Tensor:
    """With the terms that cannot change a query's order."""
    if scores.query_biases is not None:
        values += scores.query_biases.unsqueeze(1)
    return values.mul_(scores.scale).add_(scores.shift)


def _group_size(count: int, k: int) -> int:
    """Makes the two searches of `_top_k`, over count / size and k * size scores, equally long."""
    return max(1, math.isqrt(count // k))


def _top_k(scores: Tensor, k: int, depth: int) -> tuple[Tensor, Tensor]:
    """`scores.topk(k)`, several times faster on long rows.

    The k best scores lie in the k groups with the largest maxima, and taking maxima is vectorized
    where `topk` is not. Group g holds the columns g, g + groups, g + 2 groups and so on.
    """
    if depth == 1:
        return scores.topk(k)
    grouped = scores.view(len(scores), depth, -1)
    groups = grouped.amax(dim=1).topk(k, sorted=False).indices
    finalists = grouped.gather(2, groups.unsqueeze(1).expand(-1, depth, -1))
    values, places = finalists.flatten(1).topk(k)
    return values, groups.gather(1, places % k) + places // k * grouped.shape[2]
