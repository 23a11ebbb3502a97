"""Recipes (training configs) and cards (dataset definitions): schemas, lookup and merging."""
