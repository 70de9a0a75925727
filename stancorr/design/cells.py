"""Trials gathered into cells, which share their subject and their row of the design."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stancorr.types import Array


@dataclass(frozen=True)
class Cells:
    """A design of F population columns, and Q columns for each of S subjects.

    The design can tell J combinations of the cells apart. ``mixing`` (cell, J) spans them, with
    columns that are orthonormal when each cell counts for its trials, so that each combination
    is as well known as one trial makes a curve. The last S × Q belong to the subjects.
    """

    of_trial: Array
    count: Array  # trials in each cell, less the share that is missing
    design: Array  # (cell, F + S × Q)
    mixing: Array
    n_fixed: int
    n_subjects: int
    n_random: int

    @cached_property
    def loadings(self) -> tuple[Array, Array]:
        """How the combinations depend on the population's terms and on each subject's own."""
        weighted, size = self.mixing.T * self.count, self.n_random
        shared = len(weighted) - self.n_subjects * size
        own = np.zeros((self.n_subjects, size, size))
        for s in range(self.n_subjects):
            columns = self.design[:, self.n_fixed + s * size :][:, :size]
            own[s] = weighted[shared + s * size :][:size] @ columns
        return weighted @ self.design[:, : self.n_fixed], own


def gather(share: Array, fixed: Array, random: Array, subject: Array) -> Cells:
    """Each argument has a row for each trial. ``share`` is how much of the trial was seen."""
    rows, of_trial = np.unique(np.c_[subject, fixed, random], axis=0, return_inverse=True)
    n_fixed, size = fixed.shape[1], random.shape[1]
    subjects = int(subject.max()) + 1 if size else 0
    count = np.maximum(np.bincount(of_trial.ravel(), share), 1e-3)
    root = np.sqrt(count)[:, None]
    design = wide_design(rows[:, 1 : 1 + n_fixed], rows[:, 1 + n_fixed :], rows[:, 0], subjects)
    own, left = np.zeros((len(rows), subjects * size)), root * design[:, :n_fixed]
    tolerance = 1e-8 * np.linalg.norm(left)
    for s in range(subjects):
        mine = rows[:, 0] == s
        span = _span((root * rows[:, 1 + n_fixed :])[mine], tolerance)
        own[mine, s * size : s * size + span.shape[1]] = span
        left[mine] -= span @ (span.T @ left[mine])
    mixing = np.c_[_span(left, tolerance), own] / root
    return Cells(of_trial.ravel(), count, design, mixing, n_fixed, subjects, size)


def wide_design(fixed: Array, random: Array, subject: Array, subjects: int) -> Array:
    """Give each subject columns of its own. A subject of -1 stands for the population."""
    own = (subject[:, None] == np.arange(subjects))[:, :, None] * random[:, None, :]
    return np.c_[fixed, own.reshape(len(fixed), -1)]


def _span(matrix: Array, tolerance: float) -> Array:
    """Orthonormal columns with the same span, by Gram-Schmidt, which leaves no sign to chance."""
    span = np.zeros((len(matrix), 0))
    for column in matrix.T:
        for _ in range(2):
            column = column - span @ (span.T @ column)
        if (length := np.linalg.norm(column)) > tolerance:
            span = np.c_[span, column / length]
    return span
