"""A factorization's answer for one user or one basket, with next to no work in Python.

One search takes tens of microseconds, and leaves the caches so cold that each call into torch or
NumPy takes several. So these classes use lists and memoryviews. They only ever answer sooner: for
anything unusual they give None, and the general way answers or raises.
"""

from torchls.completion.models.one_request.views import Views

__all__ = ["Views"]
