"""Prediction at new inputs. Each public call is a thin use of one of the following.

Where a series' past is known, its η is a normal, which `latent.py` gives. Where it is not, `unseen.py` averages over
the pasts that it may have had. It does so exactly for a few lags of a response with two outcomes, by `filtering.py`.
For every other model it runs the `engine`, which also draws the paths of `emulate`.
"""
