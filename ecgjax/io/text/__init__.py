"""Parsing delimited text as users save it: encoding, delimiter, header and numbers."""
