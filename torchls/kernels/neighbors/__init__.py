"""How strongly items are linked by the users whom they share."""

from torchls.kernels.neighbors.links import add_links, strongest_links
from torchls.kernels.neighbors.problem import Paths, as_scipy, of_scipy
from torchls.kernels.neighbors.thinning import thinned

__all__ = ["Paths", "add_links", "as_scipy", "of_scipy", "strongest_links", "thinned"]
