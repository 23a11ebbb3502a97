"""Simulated hearts and rhythms, and noise to add to real ones."""
