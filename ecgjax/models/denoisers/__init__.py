"""Networks that remove noise."""
