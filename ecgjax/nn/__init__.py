"""Layers. Activations are laid out (time, channel, batch) throughout."""
