"""Units (record, beat, window): how data is split, cut into examples, and outputs are joined."""
