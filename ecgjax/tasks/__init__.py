"""What a run learns: the unit that its records are cut into, its covariates and its heads."""
