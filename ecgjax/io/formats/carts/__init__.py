"""The formats of ECG carts, which also hold patient details and the cart's interpretation."""
