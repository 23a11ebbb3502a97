"""Studies: hyperparameter sweeps, ablations, and lead and noise studies."""
