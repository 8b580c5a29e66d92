"""Putting outputs in the order of a design's rows, and noticing when they are not."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchsa._api.order_evidence import (
    MainEffects,
    is_displaced,
    ranks_of,
    serial_chance,
    standardised,
)
from torchsa._devices import HOST
from torchsa._engine.plan import Plan, Points
from torchsa._io.run_ids import counts_rows, numbers_in, places_of
from torchsa._wording import either, option

# The rows that can show a displacement. Successive Sobol' points, or steps along a closed curve,
# follow a pattern, which a model's interactions can echo.
Comparable = Literal["all", "in a block", "none"]

MOST_ROWS, WINDOWS, MOST_OUTPUTS = 8192, 4, 8  # that are looked at
MOST_REORDERED = 2**22  # rows, for which other orders are tried
FEWEST_ROWS = 20
FEWEST_PER_TERM = 12  # points
FEWEST_UNUSUAL = 50  # rows away from an output's usual value, before it has to show a link
ROUND_OFF = 1e-5  # of an output's size
BY_CHANCE = 0.002  # how often shuffled outputs pass one test for a link with the rows
NOT_BY_CHANCE = 1e-6
COARSEST_FIT = 0.0125  # the noise in a fit's share, beyond which an ordinary model could hide in it
LEAST_GAIN, MOST_LEFT = 0.1, 0.6  # what another order adds to a fit, and leaves of its misses


def by_run_ids(y: Tensor, run_ids: Any) -> Tensor:
    """The outputs, sorted by their ids."""
    ids = np.asarray(run_ids.cpu() if isinstance(run_ids, Tensor) else run_ids)
    if ids.ndim == 1 and ids.dtype.kind in "OUT":
        ids = np.asarray(numbers_in(list(map(str, ids))) or ids)
    if ids.shape != (len(y),) or ids.dtype.kind not in "iuf":
        raise ValueError(
            f"run_ids must hold one whole number for each of the {len(y):,} outputs, or texts that "
            f"differ only in one, not {ids.dtype} of shape {list(ids.shape)}."
        )
    places = places_of(ids.astype(np.float64), len(y))
    is_in_order = (np.diff(places) > 0).all()
    return y if is_in_order else y[torch.from_numpy(places.argsort()).to(y.device)]


def unchecked_note() -> str:
    remedy = either("Pass run_ids", "Use `torchsa sample --run-ids`")
    return (
        "Outputs were matched with runs by position, and their order is unchecked except for "
        f"gross faults. {remedy} to match them by id."
    )


def disorder(how: str) -> ValueError:
    """The refusal of outputs that look as `how` says."""
    return ValueError(
        f"The outputs do not follow the design's rows: they look {how}. Put them in the order of "
        f"the samples, or give each its run id{either(' in run_ids', '')}. If they are in order, "
        f"as with a very noisy model, turn this check off ({option('check_order', False)})."
    )


def check_against_rows(plan: Plan, y: Tensor, comparable: Comparable) -> None:
    """Refuse outputs `[rows, ...]` that plainly belong to other rows."""
    if y.is_meta or len(y) < FEWEST_ROWS:
        return
    y = y.reshape(len(y), -1)
    _refuse_shuffled_ids(y)
    y = y[:, :: -(-y.shape[1] // MOST_OUTPUTS)]
    windows, size = _windows(plan), plan.layout.rows
    rows = np.concatenate([np.arange(w.start * size, w.stop * size) for w in windows])
    values = _taken(y, rows)
    varies = _varies(values)
    if not varies.any():
        return
    values = values[:, varies]
    z, fit = _scores(values), MainEffects(_inputs(plan, windows, len(rows)), size)
    steps = np.diff(values[np.isfinite(values).all(1)], axis=0)
    is_sorted = (steps >= 0).all(0) | (steps <= 0).all(0)
    is_telling = _is_telling(z)
    if (is_sorted & is_telling).all():
        raise disorder("sorted by size")
    share = fit.share(z)
    for how, places in _other_orders(len(y)):
        other = _scores(_taken(y, places[rows])[:, varies])
        gain = fit.share(other) - share
        is_better = (gain > LEAST_GAIN + 3 * fit.noise) & (gain > (1 - MOST_LEFT) * (1 - share))
        if (is_better & (fit.chance(other) < NOT_BY_CHANCE)).any():
            raise disorder(how)
    span = size if comparable == "in a block" else len(z)
    is_sound = fit.points >= FEWEST_PER_TERM * fit.terms  # else the fit holds noise
    if comparable != "none" and is_sound and is_displaced(z, fit.fitted(z), size, span).any():
        raise disorder("displaced by some rows, as when they are written as runs finish")
    # The rows of a block are alike, which shows without a fit.
    would_show = size > 1 or (fit.degree > 1 and 0 < fit.noise < COARSEST_FIT)
    if would_show and is_telling.any() and not _is_linked(z, fit)[is_telling].any():
        raise disorder("shuffled, or made for another design")


def _refuse_shuffled_ids(y: Tensor) -> None:
    """A table's column of ids would pass for one more output, while the others are out of order."""
    if y.shape[1] == 1:
        return
    head = _taken(y, np.arange(FEWEST_ROWS))
    is_whole = (head == head.round()).all(0) & np.diff(np.sort(head, 0), axis=0).all(0)
    for column in np.flatnonzero(is_whole)[:MOST_OUTPUTS].tolist():
        ids = y[:, column].cpu().double().numpy()
        if counts_rows(ids) and (np.diff(ids) < 0).any():
            raise ValueError(
                f"Column {column} of the outputs (from 0) numbers the runs, in another order than "
                "the design's. Take it out, and pass it as run_ids. If it is an output, turn this "
                f"check off ({option('check_order', False)})."
            )


def _windows(plan: Plan) -> list[range]:
    """The blocks to look at: all, or a few stretches from the first to the last."""
    if plan.evaluations <= MOST_ROWS or plan.blocks <= WINDOWS:
        return [range(plan.blocks)]
    length = max(MOST_ROWS // (WINDOWS * plan.layout.rows), 1)
    starts = (i * (plan.blocks - length) // (WINDOWS - 1) for i in range(WINDOWS))
    return [range(start, start + length) for start in starts]


def _inputs(plan: Plan, windows: list[range], rows: int) -> np.ndarray:
    """The windows' rows, or no columns if the factors are too many to fit."""
    if not MainEffects.can_fit(rows, len(plan.factors)):
        return np.empty((rows, 0))
    points = (Points(plan, w.start, w.stop, HOST, torch.float64).values for w in windows)
    return torch.cat([plan.rows(values, range(plan.layout.rows)) for values in points]).numpy()


def _taken(y: Tensor, rows: np.ndarray) -> np.ndarray:
    return y[torch.from_numpy(rows).to(y.device)].detach().cpu().double().numpy()


def _scores(values: np.ndarray) -> np.ndarray:
    return standardised(ranks_of(values))


def _varies(values: np.ndarray) -> np.ndarray:
    """Which outputs vary by more than round-off, whose pattern may follow any order."""
    low = np.where(np.isfinite(values), values, np.inf).min(0)
    high = np.where(np.isfinite(values), values, -np.inf).max(0)
    return high / 2 - low / 2 > ROUND_OFF * np.maximum(abs(low), abs(high))


def _is_telling(z: np.ndarray) -> np.ndarray:
    """Which outputs are no rare event, and so would show a link with the rows."""
    usual = [np.unique(column, return_counts=True)[1].max() for column in z.T]
    return (len(z) - np.array(usual) >= FEWEST_UNUSUAL) & (len(z) >= 2 * FEWEST_UNUSUAL)


def _is_linked(z: np.ndarray, fit: MainEffects) -> np.ndarray:
    """Whether each output depends on its row, or resembles its neighbours, beyond chance."""
    # A pure interaction, such as x1·x2, shows in the sizes of the outputs but not in their signs.
    forms = z, standardised(abs(z))
    chances = [test(form) for form in forms for test in (fit.chance, serial_chance)]
    return np.min(chances, axis=0) < BY_CHANCE


def _other_orders(runs: int) -> Iterator[tuple[str, np.ndarray]]:
    """Common faults, each with the place where it would leave every run's output."""
    if runs > MOST_REORDERED:
        return
    places = np.arange(runs)
    yield "reversed", places[::-1]
    for shift in (1, -1):
        yield "shifted by one row", np.roll(places, shift)
    for numbers in (places, places + 1):
        digits = np.searchsorted(10 ** np.arange(1, 10), numbers, side="right")
        by_name = (numbers * 10 ** (digits.max() - digits)).argsort(kind="stable")
        yield "sorted by file name (1, 10, 100, ...)", by_name.argsort()
