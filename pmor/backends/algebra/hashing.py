"""Random-looking bits that depend only on a global number, and so not on how the ranks share the rows."""

import numpy as np

from pmor.model.matrix import Array


def hashed(numbers: Array) -> Array:
    """64 bits for each of these integers, which count from 0."""
    keys = numbers.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        keys *= np.uint64(multiplier)
        keys ^= keys >> np.uint64(31)
    return keys
