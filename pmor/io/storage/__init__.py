"""pmor's own files: reduced models, bases and checkpoints."""
