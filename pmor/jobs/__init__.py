"""The public functions that work on a full model or on its files. The command line calls these."""
