"""The adaptive method. `loop` is the whole of it; grow, estimate, compress and confirm are its steps."""

from pmor.methods.adaptive.loop import explore, reduce_adaptively

__all__ = ["explore", "reduce_adaptively"]
