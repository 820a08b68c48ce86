"""What an engineer gets from a reduced model: fields, transients and RMS values, with their warnings and files."""
