"""jbgp beside other emulators, on simulators whose behaviour moves in time."""
