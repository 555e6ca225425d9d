"""Calibration to one series, beside other methods that are given the same runs."""
