"""Measure `method="bayes"` where data are few, and runs aimed at a calibration."""

from benchmarks.runner import read_arguments, run_studies

STUDIES = ("intervals", "calibration", "cost")

if __name__ == "__main__":
    run_studies("few_data", STUDIES, read_arguments("few_data", __doc__, STUDIES))
