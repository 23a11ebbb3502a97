"""Models as ONNX and StableHLO files."""
