"""What the other packages of torchls need of `data` beyond its public names. Not for users."""

from torchls.data._converting.arrays import as_values, blocks
from torchls.data._converting.moments import as_seconds
from torchls.data._features.encoding import Encoding
from torchls.data._features.matrix import FeatureMatrix
from torchls.data._features.table import Features, read_features
from torchls.data._ids import (
    extend_ids,
    find_row,
    find_rows,
    ids_from_tensors,
    ids_to_tensors,
    raw_ids,
)
from torchls.data._loading.loader import WINDOW_BYTES
from torchls.data._preparing.prepare import destinations
from torchls.data._ratings import (
    as_counts,
    check_ratings,
    for_training,
    select_rows,
    split_events,
    without_unused_ids,
)
from torchls.data._reading.functions import read_timed_pairs
from torchls.data._repeats import among_pairs, merge_repeats
from torchls.data._report import warn

__all__ = [
    "WINDOW_BYTES",
    "Encoding",
    "FeatureMatrix",
    "Features",
    "among_pairs",
    "as_counts",
    "as_seconds",
    "as_values",
    "blocks",
    "check_ratings",
    "destinations",
    "extend_ids",
    "find_row",
    "find_rows",
    "for_training",
    "ids_from_tensors",
    "ids_to_tensors",
    "merge_repeats",
    "raw_ids",
    "read_features",
    "read_timed_pairs",
    "select_rows",
    "split_events",
    "warn",
    "without_unused_ids",
]
