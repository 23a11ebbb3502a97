"""Predictions, attributions and embeddings from trained runs."""
