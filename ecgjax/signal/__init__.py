"""Plain array functions: leads, filters, resampling and slices."""
