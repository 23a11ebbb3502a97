"""What an ECG cart prints above the trace: beats, waves, intervals, axes and signal quality."""
