"""Ensembles, averages, line centres and fits."""
