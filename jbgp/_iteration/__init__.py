"""The numerical step of a fit. docs/algorithm.md has its equations."""
