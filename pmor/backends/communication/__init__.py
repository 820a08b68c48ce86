"""Ranks and what passes between them: teams, row layouts, signals, and the start of MPI."""
