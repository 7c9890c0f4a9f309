"""Turns features into a matrix, by rules that are learned once and stored with the model."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch

from torchls._core.sparse_rows import SparseRows
from torchls.data._features.matrix import FeatureMatrix
from torchls.data._features.table import Features
from torchls.errors import DataError


class Encoding(NamedTuple):
    """It holds only what JSON can, so that opening a model does not import pyarrow."""

    rules: list[dict[str, Any]]  # for each column: `kind`, `reading`, `width`, the kind's fields

    @classmethod
    def learned(cls, features: Features) -> "Encoding":
        from torchls.data._features.recognizing import recognize

        encoding = cls(
            [
                {
                    "kind": type(each).kind,
                    "reading": each.describe(),
                    "width": each.width,
                    **dataclasses.asdict(each),
                }
                for each in recognize(features.columns)
            ]
        )
        if all(rule["kind"] == "ignored" for rule in encoding.rules):
            found = "; ".join(f"{name!r} is {how}" for name, how in encoding.readings().items())
            raise DataError(
                f"{features.name} has no column to learn from ({found or 'it has only ids'}); "
                "give numbers, categories, lists or embeddings after the ids"
            )
        return encoding

    @property
    def width(self) -> int:
        return sum(rule["width"] for rule in self.rules)

    def readings(self) -> dict[str, str]:
        return {rule["name"]: rule["reading"] for rule in self.rules}

    def encode(self, features: Features) -> FeatureMatrix:
        from scipy.sparse import csr_array, hstack

        from torchls.data._features.columns import from_rule

        used = [from_rule(**rule) for rule in self.rules if rule["kind"] != "ignored"]
        if missing := [each.name for each in used if each.name not in features.columns]:
            raise DataError(
                f"{features.name} lacks {', '.join(map(repr, missing))}, which the model was "
                "trained with; give the same columns, and leave the unknown cells empty"
            )
        blocks = [block for each in used for block in each.blocks(features.columns[each.name])]
        dense = [block for block in blocks if isinstance(block.numbers, np.ndarray)]
        sparse = [block for block in blocks if not isinstance(block.numbers, np.ndarray)]
        nothing = np.zeros((len(features.ids), 0), dtype=np.float32)
        groups = [block.group for block in dense + sparse for _ in range(block.numbers.shape[1])]
        return FeatureMatrix(
            torch.from_numpy(np.hstack([nothing, *(each.numbers for each in dense)], dtype="f4")),
            SparseRows.of(hstack([csr_array(nothing), *(each.numbers for each in sparse)], "csr")),
            np.unique(groups, return_inverse=True)[1],
        )
