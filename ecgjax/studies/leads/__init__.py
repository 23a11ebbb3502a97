"""Which leads a model needs: by retraining without some, or by taking them from a trained run."""
