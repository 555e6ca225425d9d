"""Intervals when data are few, and runs aimed at a calibration."""
