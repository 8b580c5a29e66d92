"""The choices that shape a pick-freeze study, and which of them go together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torchsa._checks import MAX_REPLICATES, one_of, switch, whole_number
from torchsa._methods.sobol.estimators import DEFAULT, ESTIMATORS, FITTED, terms_of
from torchsa._methods.sobol.means import PAIRS_OF_OPPOSITE_STEPS, PAIRS_OF_STEPS, Formula
from torchsa._sampling.layout import Part
from torchsa._wording import option

MAX_RESAMPLES = 16

# The rows that each letter of the sums is made from, in the order they have in a block.
PARTS = {"a": Part(0), "d": Part(0, 1), "e": Part(1, 0), "c": Part(1, 2), "b": Part(1)}


@dataclass(frozen=True)
class Settings:
    """See `sobol` for what each one means."""

    second_order: bool = False
    pair_totals: bool = False
    totals_only: bool = False
    subsets: Sequence[Sequence[str]] | None = None
    interactions: bool = True
    estimator: str | Sequence[str] = DEFAULT
    centered: bool = True
    transform: str | None = None
    sampler: str = "sobol"
    scramble: bool = True
    pairing: bool = True
    replicates: int | None = None
    scheme: str = "radial"
    resamples: int = 1
    triplet: str = "AB"

    def __post_init__(self) -> None:
        for field in self.__dataclass_fields__.values():
            if field.type is bool:
                self._set(field.name, switch(field.name, getattr(self, field.name)))
        self._set("resamples", whole_number("resamples", self.resamples, 1, MAX_RESAMPLES))
        if self.replicates is not None:
            self._set("replicates", whole_number("replicates", self.replicates, 2, MAX_REPLICATES))
        names = self.estimator if isinstance(self.estimator, list | tuple) else [self.estimator]
        self._set("estimator", [one_of("estimator", name, ESTIMATORS) for name in names or [None]])
        one_of("sampler", self.sampler, ("sobol", "monte_carlo", "latin_hypercube"))
        one_of("scheme", self.scheme, ("radial", "winding"))
        one_of("triplet", self.triplet, ("AB", "BA"))
        if self.transform is not None:
            one_of("transform", self.transform, ("log", "rank"))
        self._check_combination()

    def record(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        subsets = self.subsets and [list(members) for members in self.subsets]
        return values | {"estimator": list(self.estimator), "subsets": subsets}

    @property
    def is_plain(self) -> bool:
        """Whether every mixed row is one step from the block's row of A."""
        return self.scheme == "radial" and self.resamples == 1

    @property
    def has_b(self) -> bool:
        return self.is_plain and not self.totals_only

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        """Each index to report. The first estimator that offers an index gives its main value."""
        formulas = {}
        for index in ("first_order", "total_order") if self.has_b else ("total_order",):
            offers = {name: getattr(ESTIMATORS[name], index) for name in [*self.estimator, DEFAULT]}
            formulas[index] = next(formula for formula in offers.values() if formula)
            if len(self.estimator) > 1:
                formulas |= {
                    f"{index}_{name}": offers[name] for name in self.estimator if offers[name]
                }
        return formulas

    @cached_property
    def terms(self) -> list[str]:
        """The sums that the indices need."""
        terms = {"a", "a*a", *(("b", "b*b") if self.has_b else ())}
        for formula in self.formulas.values():
            terms |= terms_of(formula, self.has_b)
        pairs = {PAIRS_OF_STEPS: self.pair_totals, PAIRS_OF_OPPOSITE_STEPS: self.second_order}
        return sorted(terms) + [term for term, is_wanted in pairs.items() if is_wanted]

    @cached_property
    def parts(self) -> list[Part]:
        """The parts of a block that those sums need."""
        if not self.is_plain:
            return [Part(0), *(Part(0, donor + 1) for donor in range(self.resamples))]
        letters = {factor[0] for term in self.terms for factor in term.split("*")}
        return [part for letter, part in PARTS.items() if letter in letters]

    def _check_combination(self) -> None:
        if self.sampler != "sobol" and not (self.scramble and self.pairing):
            raise ValueError("scramble and pairing apply only to sampler='sobol'; leave them out.")
        if self.replicates and not self.scramble:
            raise ValueError("replicates and tol need independent scrambles; leave scramble=True.")
        if self.has_b:
            return
        design = "totals_only=True"
        if not self.is_plain:
            design = (
                "scheme='winding'" if self.scheme == "winding" else f"resamples={self.resamples}"
            )
        refused = [name for name in self.estimator if not self._serves_totals(name)]
        conflicts = {
            option("second_order", True): self.second_order,
            "subsets": self.subsets is not None and not self.is_plain,
            "pair_totals=True": self.pair_totals and not self.is_plain,
            **{option("estimator", name): True for name in refused},
        }
        for choice, conflicting in conflicts.items():
            if conflicting:
                raise ValueError(
                    f"{choice} needs runs that a design with {design} does not have, since it "
                    "is made for total indices alone. Leave out one of the two."
                )

    def _serves_totals(self, name: str) -> bool:
        formula = ESTIMATORS[name].total_order
        if formula is None or name == FITTED or not self.is_plain:
            return formula is ESTIMATORS["jansen"].total_order
        return set("".join(terms_of(formula, False))) <= set("ad*")

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)
