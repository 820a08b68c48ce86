"""What is done once to the user's matrices: constraints, scaling and the fingerprint."""
