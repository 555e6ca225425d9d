"""Reproduce the paper's studies and check jbgp's accuracy. An interrupted run resumes where it stopped."""

from benchmarks.report import DOCS
from benchmarks.reproduce import figures
from benchmarks.reproduce.common import Settings
from benchmarks.runner import read_arguments, run_studies

STUDIES = (
    "estimation",
    "intervals",
    "friedman",
    "persistence",
    "agreement",
    "held_out",
    "calibration",
    "adhesion",
    "single_precision",
)


def main() -> None:
    arguments = read_arguments("reproduce", __doc__, (*STUDIES, "figures"), "real data sets")
    run_studies("reproduce", STUDIES, arguments)
    if "figures" in arguments.only:
        size = Settings(arguments.quick, arguments.data).size(200)
        figures.draw(DOCS / "figures" if arguments.update_docs else arguments.output, size)


if __name__ == "__main__":
    main()
