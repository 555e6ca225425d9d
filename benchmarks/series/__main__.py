"""Measure what `series_effect=True` corrects and costs. Keep the machine idle for the cost."""

from benchmarks.runner import read_arguments, run_studies

STUDIES = ("memory", "cost")

if __name__ == "__main__":
    run_studies("series", STUDIES, read_arguments("series", __doc__, STUDIES, "toenail.csv"))
