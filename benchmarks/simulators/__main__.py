"""Compare jbgp with other emulators on simulators with dynamics, and measure what its options gain and cost."""

from benchmarks.runner import read_arguments, run_studies

STUDIES = ("long_memory", "preset", "many_inputs", "comparison", "gaps")

if __name__ == "__main__":
    run_studies("simulators", STUDIES, read_arguments("simulators", __doc__, STUDIES, "stored simulator runs"))
