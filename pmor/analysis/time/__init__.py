"""Transients and RMS values of small models, with estimates of their errors."""
