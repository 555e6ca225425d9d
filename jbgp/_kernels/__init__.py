"""Covariance kernels, and the Gaussian processes that they define. In this package a kernel is never anything else."""
