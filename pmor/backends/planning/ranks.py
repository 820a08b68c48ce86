"""How well a run used its ranks, by Amdahl's law.

If the other ranks waited for rank 0 during the share w of a run on P ranks, then a run on p ranks would take

    w + (1 - w) P / p

times as long. That assumes that the rest divides perfectly, so fewer ranks do at least this well.
"""

import math
from dataclasses import dataclass

# Fewer ranks count as enough if the run would take at most this many times as long.
_SLOWDOWN = 1.25


@dataclass(frozen=True)
class UseOfRanks:
    waiting_share: float
    """The part of the run's time that the other ranks spent waiting for rank 0."""
    enough_ranks: int | None
    """None unless half of the ranks, or fewer, would have been enough."""

    def __str__(self) -> str:
        fact = f"the other ranks waited for rank 0 during {self.waiting_share:.0%} of the time"
        if self.enough_ranks is None:
            return fact
        return f"{fact}; on {self.enough_ranks} of them, the run would take at most {_SLOWDOWN} times as long"


def use_of_ranks(ranks: int, waiting_share: float) -> UseOfRanks:
    share = min(waiting_share, 1.0)
    enough = max(1, math.ceil(ranks * (1 - share) / (_SLOWDOWN - share)))
    return UseOfRanks(share, enough if 2 * enough <= ranks else None)
