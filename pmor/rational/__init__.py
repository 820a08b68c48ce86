"""Small dense mathematics: Loewner pencils, poles and residues, state-space forms, shift sets."""
