"""Files to records, with one reader per format."""
