"""Series that differ from each other."""
