"""The adaptive method. `loop` is the whole of it, and `grow`, `estimate`, `compress` and `confirm` are its steps.

`refine` alternates the first two, with `rounds` and `richness` deciding how far. The steps hand on immutable
values: a `Task`, a `Surrogate`, a `Survey`, the `Progress` that holds both, and `Candidate` models.
"""

from pmor.methods.adaptive.loop import explore, reduce_adaptively

__all__ = ["explore", "reduce_adaptively"]
