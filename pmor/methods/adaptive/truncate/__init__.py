"""Truncate: find the smallest stable model within the allowance."""
