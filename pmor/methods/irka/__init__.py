"""The four methods that iterate on shifts, with their one driver and its two layers."""
