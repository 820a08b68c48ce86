"""Matrices and bases distributed by rows, and products with them."""
