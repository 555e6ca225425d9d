"""Tables with one row for each observation."""
