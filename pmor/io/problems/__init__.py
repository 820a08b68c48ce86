"""Problem files, and the models that matrix files with the usual names describe."""
