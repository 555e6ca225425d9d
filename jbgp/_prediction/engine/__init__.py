"""The engine for paths. A fitted emulator is a state-space model, and one loop runs it.

`surfaces.py` draws the emulator's error, `dynamics.py` says what follows a state on each of those surfaces, and
`loop.py` carries particles from step to step. A *rule* says which responses the particles try, and which of them go on:
see `at_random.py` for draws, and `smooth.py` and `branching.py` for averages that can be differentiated.
`paths.py` and `averages.py` run those two kinds.
"""
