"""Output heads: for each kind of target, its labels, loss, activation and validation scores."""
