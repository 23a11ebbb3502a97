"""Using trained runs on single records."""
