"""Starts a fit from what another model has learned."""

import zlib

from torchls._core.sides import SIDES, ids_of
from torchls.completion.models.factorization import MatrixFactorization, table_of
from torchls.errors import InputError, NonFiniteError


def copy_learned(source: object, model: MatrixFactorization) -> str:
    """Copy the rows whose ids both models know, in `model`'s units. Returns their checksum."""
    if not isinstance(source, MatrixFactorization):
        raise InputError(
            f"model must be a MatrixFactorization, not {type(source).__name__}; "
            "open a saved one with torchls.load"
        )
    if source.rank != model.rank:
        raise InputError(
            f"the starting model has rank {source.rank} and the trainer rank {model.rank}; "
            f"set rank={source.rank}"
        )
    ratio = float(source.scale / model.scale.to(source.scale.device))
    checksum = 0
    for side in SIDES:
        old, new = table_of(source, side), table_of(model, side)
        old_rows = source.known_rows(side, ids_of(model, side))
        shared = (old_rows >= 0) & (model.interactions.all_counts(side) > 0)
        old_rows = old_rows[shared]
        new.factors[shared] = old.factors[old_rows].to(new.factors) * ratio**0.5
        if old.biases is not None and new.biases is not None:
            half_gap = (float(source.mean) - float(model.mean)) / float(model.scale) / 2
            new.biases[shared] = old.biases[old_rows].to(new.biases) * ratio + half_gap
        for table in (new.factors, new.biases):
            if table is None:
                continue
            if not table.isfinite().all():
                raise NonFiniteError("the starting model holds NaN or infinity; start without it")
            checksum = zlib.crc32(table.cpu().numpy().data, checksum)
    return f"{checksum:08x}"
