"""Sequential analysis of variance."""

import math
from collections.abc import Mapping, Sequence

import torch

from torchls.errors import InputError, RankError
from torchls.stats._inference.laws import f_pvalue
from torchls.stats._inference.table import Table
from torchls.stats._reading.arrays import ArrayLike
from torchls.stats._selection.subsets import Subsets


def anova(
    X: ArrayLike,
    y: ArrayLike,
    groups: Mapping[str, Sequence[str | int]] | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Table:
    """The sequential (type I) table: what each group of columns adds to those before it.

    The first model is X's constant column, or empty if X has none. Columns may be collinear: a
    group that adds no rank has no test.

    Args:
        X: (n, p).
        y: (n,).
        groups: labels, in order, each with its columns' names or positions. By default each
            column is a group. Columns in no group are left out.
        weights: (n,), as in `ols`.

    Returns:
        The columns "df", "sum_sq", "mean_sq", "F" and "PR(>F)", with a row for each group and a
        last one, "Residual". Entries that do not apply are NaN.
    """
    subsets = Subsets(X, y, weights)
    columns, chosen = subsets.columns, list(subsets.constant)
    if groups is None:
        terms = [(name, [j]) for j, name in enumerate(columns.names) if j not in chosen]
    elif isinstance(groups, Mapping):
        terms = [(str(label), columns.find_all(members)) for label, members in groups.items()]
    else:
        raise InputError("groups must map labels to columns, as in {'size': ['width', 'height']}")
    fits = [subsets.fit(chosen)]
    for _, members in terms:
        chosen += members
        fits.append(subsets.fit(chosen))
    df_resid = subsets.nobs - fits[-1][1]
    if df_resid < 1:
        raise RankError("no degrees of freedom are left for the noise; use fewer columns")
    subsets.require_noise(fits[-1][0])

    # A last, perfect model makes the residual one more reduction.
    sums, ranks = zip(*fits, (subsets.y.new_zeros(()), subsets.nobs), strict=True)
    df = subsets.y.new_tensor(ranks).diff()
    sum_sq = (-torch.stack(sums).diff()).clamp_min(0).masked_fill(df == 0, 0)
    mean_sq = sum_sq / df
    statistic = mean_sq / mean_sq[-1]
    statistic[-1] = math.nan
    pvalue = f_pvalue(statistic, df.tolist(), df_resid)
    table = {"df": df, "sum_sq": sum_sq, "mean_sq": mean_sq, "F": statistic, "PR(>F)": pvalue}
    labels = [*(label for label, _ in terms), "Residual"]
    return Table(labels, {name: values.to(columns.dtype) for name, values in table.items()})
