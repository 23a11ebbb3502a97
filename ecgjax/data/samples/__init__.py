"""A label for each sample: from annotation files, and in training batches."""
