"""The search for the estimates: starts, ranks and the optimiser."""
