"""Resolve: turn the surrogate into a reference on a grid that holds all its resonances."""
