"""Estimates of a training step's memory and time on given accelerators, without data."""
