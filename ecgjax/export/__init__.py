"""Export of models to ONNX and StableHLO."""
