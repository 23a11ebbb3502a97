"""Per-sample labels for segmentation: read from annotation files, and batched for training."""
