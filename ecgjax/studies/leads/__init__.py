"""Lead ablation: retraining without some leads, or erasing them from a trained run's input."""
