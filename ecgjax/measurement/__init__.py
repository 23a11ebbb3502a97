"""What a cart prints above the trace: beats, waves, intervals and axes, and the signal's
quality."""
