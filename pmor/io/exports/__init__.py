"""Reduced models out, in the formats of other programs."""
