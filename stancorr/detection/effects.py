"""Which levels a term compares, and the size of their difference."""

from itertools import combinations, product
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from stancorr.design import Design
from stancorr.design.formula import term_name
from stancorr.types import Array

from .hypotheses import Hypothesis
from .regression import group_means


class Contrasts(NamedTuple):
    """Every difference of two levels that a term holds, or its slope."""

    hypothesis: Hypothesis
    names: list[str]
    weights: Array  # (contrast, coordinate), on the term's coordinates

    def largest(self, values: Array, cells: Array) -> tuple[str, float]:
        """The name and size of the largest contrast of the trials' values, (trial, 1)."""
        if np.isnan(values).all() or not self.hypothesis.tested.size:
            return self.names[0], np.nan
        values = np.where(np.isnan(values), group_means(values, cells), values)
        estimates = self.hypothesis.estimates(values, cells)[:, :, 0]
        present = ~np.isnan(estimates).any(axis=0)
        tested, nuisance = self.hypothesis.tested, self.hypothesis.nuisance
        fit = np.linalg.lstsq(np.hstack([tested, nuisance])[present], estimates.T[present])[0]
        sizes = self.weights @ fit[: tested.shape[1]].T.ravel()
        best = int(np.abs(sizes).argmax())
        return self.names[best], float(sizes[best])


def contrasts(design: Design, hypothesis: Hypothesis, cells: Array) -> Contrasts:
    names = hypothesis.among
    columns = list(design.terms[term_name(names)]) if names else [0]
    coordinates = hypothesis.tested.T @ hypothesis.estimates(design.fixed[:, columns], cells)
    solver = np.linalg.pinv(coordinates.reshape(-1, len(columns)))

    def ends(name: str) -> list[tuple[str, tuple[object, object]]]:
        if name in design.numbers:
            return [(f"per unit of {name}", (1.0, 0.0))]
        return [(f"{a} - {b}", (a, b)) for a, b in combinations(design.factors[name], 2)]

    within = [f"per unit of {name}" for name in hypothesis.slope]
    within += ["stretch - rest"] * hypothesis.over_time
    labels = []
    corners: list[tuple[object, ...]] = []
    for choice in product(*map(ends, names)):
        parts = [text for text, _ in choice] + within
        labels.append(parts[0] if len(parts) == 1 else " by ".join(f"({p})" for p in parts))
        corners += product(*(pair for _, pair in choice))
    rows = design.rows(pd.DataFrame(corners, columns=list(names)))[0][:, columns]
    signs = np.array([prod(each) for each in product((1, -1), repeat=len(names))])
    return Contrasts(hypothesis, labels, signs @ rows.reshape(len(labels), len(signs), -1) @ solver)
