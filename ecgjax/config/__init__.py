"""Recipes and database cards: their schema, and how they are found and merged."""
