"""Folders to prepared sources, splits and batches; augmentation; the simulator."""
