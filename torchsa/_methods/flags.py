"""The flags that several methods share."""

from torchsa._results.measures import Flag

REPLICATES_FLAG = Flag("replicates", "independent repeats, whose spread gives the intervals")
STUDY_FLAGS = (
    Flag("tol", "run until every 95% half-width is within this", commands="run"),
    Flag("max_evaluations", "the budget of model runs", commands="run"),
    Flag("checkpoint", "save the study here as it goes, and resume from it", "FILE", "run"),
    Flag("check_model", "resume even if the model seems to be another", False, "run"),
)
