"""Plain immutable data: coefficients, affine sums, systems and bands."""
