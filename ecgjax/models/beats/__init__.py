"""Networks that classify single beats."""
