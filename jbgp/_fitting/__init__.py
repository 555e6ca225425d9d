"""The public face of fitting: `fit`, `condition` and `Model`."""
