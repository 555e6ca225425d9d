"""The public calls that make a model: `fit`, `fit_emulator`, `refit` and `condition`."""
