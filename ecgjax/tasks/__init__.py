"""Tasks: the unit that records are cut into, the covariates, and the output heads."""
