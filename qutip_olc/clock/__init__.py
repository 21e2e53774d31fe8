"""From SI parameters to spin models."""
