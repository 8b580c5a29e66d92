"""An ensemble's intervals, taken apart into the members' spread and the sampling error."""

from collections.abc import Sequence

from torch import Tensor

from torchsa._results.findings import Findings
from torchsa._results.selection import at_position

MARGINS_TITLE = "Those intervals' half-widths, from the members' spread and from sampling"
MEMBERS_REMARK = (
    "values are the members' mean, and more runs narrow only the sampling part of an interval"
)


def margin_parts(result: Findings, name: str, confidence: float = 0.95) -> dict[str, Tensor]:
    """The two half-widths whose squares add up to that of an interval's upper side."""
    return {
        "spread": result.spread_margin(name, confidence),
        "sampling": result.sampling_margins(name, confidence)[1],
    }


def margin_columns(
    result: Findings, names: Sequence[str], output: int, places: Sequence[int]
) -> list[list[str]]:
    """Columns of a table, each with its header. There are none without an ensemble."""
    columns = []
    for name in names:
        if result.members and result[name].error is not None:
            form = ".4f" if result.measure(name).is_share else ".3g"
            for label, (part, margin) in zip(
                [f"{name}: ", ""], margin_parts(result, name).items(), strict=True
            ):
                margins = at_position(result, name, margin, output)[list(places)].tolist()
                columns.append([label + part, *(f"{each:{form}}" for each in margins)])
    return columns
