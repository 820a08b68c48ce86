"""The adaptive method over frequency and parameters together. `loop` is the whole of it.

`grow` builds a surrogate where the `pool` of scattered `points` finds it wrong. A `case` is that surrogate at one
place in the box, resolved over the band. `search` alternates `compress` with a hunt for the worst case, `choose`
weighs stability, and `confirm` has true solves give the verdict.
"""

from pmor.methods.parametric.loop import reduce_over_ranges

__all__ = ["reduce_over_ranges"]
