"""Meshes: read them, tie values to their points and cells, and write them with those values."""
