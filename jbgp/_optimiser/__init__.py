"""A bounded quasi-Newton optimiser, which knows nothing of models. Fits and calibrations both use it."""
