"""Small dense mathematics: Loewner pencils, poles and residues, shift sets."""
