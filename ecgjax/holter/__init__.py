"""Holter analysis of long recordings and streams: beats, episodes, denoising and the report."""
