"""Series of counts."""
