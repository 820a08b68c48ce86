"""Linear SPICE netlists: their `cards`, the `values` on them, the flat `circuit`, and its `nodal` form."""
