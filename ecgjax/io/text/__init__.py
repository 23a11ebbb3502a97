"""Delimited text as people save it: encoding, separator, header and numbers."""
