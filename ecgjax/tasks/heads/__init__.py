"""The kinds of target, each with its labels, loss, activation and validation scores."""
