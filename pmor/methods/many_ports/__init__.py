"""The adaptive method for a model with many ports, at about the cost of their static solves.

It has the steps, the task, the surrogate and the error measures of `adaptive`. But it forms H, which has p**2
entries, only at a few frequencies, and it solves for all ports only once. `loop` is the whole of it.

| Step | Module |
| --- | --- |
| Expand | `expansion` |
| Resolve | `reference`, on `analysis.port_subspace` |
| Truncate | `truncation` |
| Validate | `validation` |
"""

from pmor.methods.many_ports.loop import accurate_reference, has_many_ports, reduce_many_ports

__all__ = ["accurate_reference", "has_many_ports", "reduce_many_ports"]
