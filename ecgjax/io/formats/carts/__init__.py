"""The formats of ECG carts, which also hold a patient and the cart's own reading."""
