"""What a training would take on given accelerators, from their compiler and without data."""
