"""What the other packages of torchls need of `data` beyond its public names. Not for users."""

from torchls.data._converting.arrays import as_values, blocks
from torchls.data._converting.moments import as_seconds
from torchls.data._counts import as_counts
from torchls.data._features.encoding import Encoding
from torchls.data._features.matrix import FeatureMatrix
from torchls.data._features.table import Features, read_features
from torchls.data._loading.loader import WINDOW_BYTES
from torchls.data._preparing.prepare import destinations
from torchls.data._preparing.prepared import PreparedRatings, for_training
from torchls.data._ratings import check_ratings
from torchls.data._reading.functions import read_timed_pairs
from torchls.data._summary import checksum

__all__ = [
    "WINDOW_BYTES",
    "Encoding",
    "FeatureMatrix",
    "Features",
    "PreparedRatings",
    "as_counts",
    "as_seconds",
    "as_values",
    "blocks",
    "check_ratings",
    "checksum",
    "destinations",
    "for_training",
    "read_features",
    "read_timed_pairs",
]
