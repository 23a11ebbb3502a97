"""What an example is cut from, how such data is split, and how slices are joined again."""
