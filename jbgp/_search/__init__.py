"""The search for a model's estimates. `strategy.py` is the whole plan, and `constants.py` has every number in it."""
