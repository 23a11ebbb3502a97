"""The convolution's algorithms, and the choice between them."""
