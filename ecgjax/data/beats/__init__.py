"""Annotated beats: their splits and batches."""
