"""The responses of all leading blocks of a model, for the price of one LU factorisation.

Gaussian elimination without pivoting on [[K, B], [C, 0]] leaves -C_r K_r^-1 B_r in the corner after r steps, where
K_r is the leading r x r block. Each window of steps restarts from a pivoted solve, so that a small pivot spoils only
its own window.
"""

from collections.abc import Iterator

import numpy as np

from pmor.heartbeat import beat
from pmor.model.matrix import Array
from pmor.model.system import solve_batch

_WINDOW = 24


def nested_responses(K: Array, B: Array, C: Array, first: int) -> Iterator[tuple[Array, Array]]:
    """K, B and C are stacks over points. Yield windows of orders from `first` on, with orders x points x H."""
    # The caller may stop early, so the trailing part that is kept up to date grows only by doubling.
    while first <= K.shape[1]:
        last = max(2 * first, 4 * _WINDOW)
        yield from _windows(K[:, :last, :last], B[:, :last], C[:, :, :last], first)
        first = last + 1


def _windows(K: Array, B: Array, C: Array, first: int) -> Iterator[tuple[Array, Array]]:
    bordered = np.block([[K, B], [C, np.zeros((len(K), C.shape[1], B.shape[2]))]])
    done, step = 0, first - 1
    while done + step < K.shape[1]:
        beat()
        with np.errstate(all="ignore"):
            if step:
                solved = solve_batch(bordered[:, :step, :step], bordered[:, :step, step:])
                bordered = bordered[:, step:, step:] - bordered[:, step:, :step] @ solved
            done += step
            states = K.shape[1] - done
            step = min(_WINDOW, states)
            kept = np.r_[:step, states : bordered.shape[1]][:, None], np.r_[:step, states : bordered.shape[2]]
            responses = _eliminated(bordered[:, *kept], step)
        yield done + 1 + np.arange(step), responses


def _eliminated(bordered: Array, steps: int) -> Array:
    responses = []
    for remaining in reversed(range(steps)):
        bordered = bordered[:, 1:, 1:] - bordered[:, 1:, :1] / bordered[:, :1, :1] * bordered[:, :1, 1:]
        responses.append(-bordered[:, remaining:, remaining:])
    return np.array(responses)
