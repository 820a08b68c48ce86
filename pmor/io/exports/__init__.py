"""Reduced models out, in the formats of other programs."""

ORIGIN = "A reduced model by pmor"
"""An export in a text format starts with this comment."""
