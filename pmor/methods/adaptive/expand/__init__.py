"""Expand: extend the basis where the estimated error is largest."""
