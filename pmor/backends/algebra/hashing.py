"""Random-looking bits that depend only on a global number, and so not on how the ranks share the rows."""

import numpy as np
import scipy.sparse as sp

from pmor.model.matrix import Array


def hashed(numbers: Array) -> Array:
    """64 bits for each of these integers, which count from 0."""
    keys = numbers.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        keys *= np.uint64(multiplier)
        keys ^= keys >> np.uint64(31)
    return keys


def count_sketch(rows: range, buckets: int, seed: int = 0) -> sp.csc_array:
    """A short matrix that nearly keeps norms: each of these rows goes, with a sign, to one of the buckets."""
    keys = hashed(np.arange(rows.start, rows.stop) + (seed << 40))
    signs = np.where(keys >> np.uint64(63), -1.0, 1.0)
    places = (keys % np.uint64(buckets)).astype(np.int32)
    return sp.csc_array((signs, places, np.arange(len(rows) + 1)), shape=(buckets, len(rows)))
