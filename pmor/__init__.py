"""Parallel, structure-preserving model order reduction.

The names in `__all__` are the public interface; the subpackages are not. Importing pmor starts no MPI.
"""

import lazy_loader

# __init__.pyi lists the names. Each is imported at its first use, so that `pmor --help` does not wait for SciPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
