"""From predictions and labels to scores. Nothing here needs a run."""
