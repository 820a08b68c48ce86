"""The poles of small models, and their stability."""
