"""Pictures of sequences and results."""
