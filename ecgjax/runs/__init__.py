"""The run folder, the shipped runs, and a stored model's forward pass."""
