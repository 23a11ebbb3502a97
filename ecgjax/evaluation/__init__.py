"""Ensembles, metrics and reports."""
