"""What differs between tasks: their records, their examples and their validation."""
