"""Prediction at new inputs. There are two ways to do it, and each public call is a thin use of one.

`filtering.py` carries the probabilities of a memory's states from step to step, under the `scenarios.py` that stand for
the emulator's error. It is deterministic and differentiable, and serves `predict`, `predict_curve`, `log_likelihood`,
`interpolate` and the analyses.

`paths.py` simulates series on whole random `surfaces.py`, and feeds each response back. It serves `emulate`.

Counts have no states to list. Wherever their past was not observed, `count_paths.py` simulates it: at random for
`emulate`, and along `fixed_paths.py` for everything else.
"""
