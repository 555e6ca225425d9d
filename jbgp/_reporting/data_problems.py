"""What the training responses show to be wrong, whatever the estimates are."""

from jbgp._data.first_column import start_warnings
from jbgp._data.gaps import gap_warnings
from jbgp._data.training import Training
from jbgp._record.options import Options


def data_warnings(training: Training, options: Options) -> list[str]:
    """Give the messages to warn of when runs are read. The summary repeats them.

    An evolving surface can learn that nothing happens at step 1, so the summary alone mentions a constant first column,
    unless that column is read as a lag.
    """
    responses = training.responses
    memory = training.terms.memory
    learns_first_step = "evolving" in options.effects and not memory.skipped
    return gap_warnings(responses, memory, "Y") + ([] if learns_first_step else start_warnings(responses, memory))
