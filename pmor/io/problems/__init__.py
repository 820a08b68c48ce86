"""Problems in: problem files, matrix files, netlists and measured tables."""
