"""Laws, slicings and shifts that are given as formulas."""

import itertools
import re
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_offshell.errors import InputError, unknown
from torch_offshell.names import names
from torch_offshell.numerics.formulas.formula import Formula, Scope, as_formula
from torch_offshell.numerics.formulas.tabulated import split_tables
from torch_offshell.observables.observable import Probe
from torch_offshell.relativity.gauges.gauge import SLICINGS, Gauge
from torch_offshell.relativity.gauges.prescribed import GivenLapse
from torch_offshell.relativity.laws import Law
from torch_offshell.relativity.stage import Stage


@dataclass(frozen=True, eq=False)
class FormulaLaw(Law):
    """∂t H and ∂t M as formulas. One that is None is left to the function."""

    of_h: Formula | None = None
    of_m: Formula | None = None

    def _scopes(self, constraints: Tensor, stage: Stage) -> tuple[Scope, Scope]:
        given = dict(zip(("H", "Mx", "My", "Mz"), constraints, strict=True))
        return Probe(stage, given).scope(), Probe(stage, given | {"M": constraints[1:]}).scope()

    def rates(self, constraints: Tensor, stage: Stage) -> Tensor:
        """Evaluate the formulas. `M` stands for all three components at once."""
        is_whole = self.of_h and self.of_m
        rates = torch.empty_like(constraints) if is_whole else super().rates(constraints, stage)
        of_h, of_m = self._scopes(constraints, stage)
        if self.of_h:
            rates[0] = self.of_h(of_h)
        if self.of_m:
            rates[1:] = self.of_m(of_m)
        return rates

    def require_usable(self, stage: Stage) -> None:
        """Refuse a formula that is mistaken, or not finite on this slice."""
        scopes = self._scopes(stage.constraints, stage)
        for formula, scope in zip((self.of_h, self.of_m), scopes, strict=True):
            if formula:
                formula.checked(scope)


class FormulaLapse(GivenLapse):
    """Sets the lapse to a formula's value."""

    def __init__(self, text: str) -> None:
        self._formula = as_formula("slicing", text)
        self.reads_slice = bool(self._formula.names - {*names("symbol")})

    def prescribe(self, stage: Stage) -> Tensor:
        """Evaluate the formula."""
        return torch.zeros_like(stage.stored["alpha"]) + self._formula(Probe(stage).scope())

    def require_usable(self, stage: Stage) -> None:
        """Refuse a mistaken formula, and take one unknown word for a misspelt slicing."""
        scope, word = Probe(stage).scope(), self._formula.text.strip()
        if word.replace("-", "_").isidentifier() and not self._formula.names <= {*scope.names}:
            raise unknown("slicing", word, SLICINGS)
        self._formula.checked(scope)


class FormulaShift(Gauge):
    """Sets β^a to three formulas, which commas separate."""

    @staticmethod
    def suits(text: object) -> bool:
        """Whether a shift is meant as formulas, and not as a name."""
        return isinstance(text, str) and not re.fullmatch(r"\s*[A-Za-z][\w -]*", text)

    def __init__(self, source: str) -> None:
        text = split_tables(source)[0]
        depths = itertools.accumulate((c == "(") - (c == ")") for c in text)
        commas = [i for i, depth in enumerate(depths) if text[i] == "," and not depth]
        if len(commas) != 2:
            raise InputError(
                f'shift must be a name, or three formulas as in "sin(x), 0, 0": {text}'
            )
        spans = itertools.pairwise([-1, *commas, len(text)])
        self.formulas = [
            as_formula("shift", text[a + 1 : b] + source[len(text) :]) for a, b in spans
        ]

    def prescribe(self, stage: Stage) -> Tensor:
        """Evaluate the formulas."""
        scope, zero = Probe(stage).scope(), torch.zeros_like(stage.stored["beta"][0])
        return torch.stack([zero + formula(scope) for formula in self.formulas])

    def require_usable(self, stage: Stage) -> None:
        """Refuse a mistaken formula."""
        for formula in self.formulas:
            formula.checked(Probe(stage).scope())
