"""The kinds of values that a series may hold, and all that follows from the kind alone."""
