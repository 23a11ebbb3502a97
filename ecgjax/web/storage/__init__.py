"""The platform's database."""
