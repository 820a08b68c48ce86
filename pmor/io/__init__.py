"""Files: problems, matrices, reduced models, checkpoints and exports."""
