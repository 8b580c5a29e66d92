"""From a method's public arguments to its `Result`, by way of the shared study."""

from functools import partial

from torchsa._api.result import Result, result_of, snapshot_of
from torchsa._engine.options import StudyOptions
from torchsa._engine.run_study import AnalysisMaker, run_study
from torchsa._engine.study import Course
from torchsa._models.model import ModelFunction


def study_result(
    model: ModelFunction,
    make_analysis: AnalysisMaker,
    options: StudyOptions,
    replicates: int | None = None,
    *,
    keeps_graph: bool = False,
    course: Course | None = None,
) -> Result:
    resumed = partial(snapshot_of, options.get("resume"))
    findings, snapshot = run_study(
        model, make_analysis, options, replicates, resumed, keeps_graph=keeps_graph, course=course
    )
    return result_of(findings, None if keeps_graph else snapshot)
