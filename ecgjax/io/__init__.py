"""Reading ECG files into Records, with one reader per format."""
