"""The loop of the search on one set of points.

Each seed begins a branch. The branch with the best score tries its next move, and keeps the result if that scores
higher. A branch ends when no move is left, or when it has fallen too far behind.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from tqdm import tqdm

from .._helpers.progress import name_stage
from ..heuristics.limits import TooSlowError
from . import constants
from .constants import LOOKAHEAD, MAX_DEFICIT, MAX_FINALISTS, MIN_GAIN_PER_POINT
from .evidence.data import Data
from .evidence.model import Model
from .evidence.newton import NUMERICAL_ERRORS, Candidate, optimise
from .families import Move, Starts
from .noise import changing, is_junk
from .outliers import leaves_out_signal, reviewed, settled
from .weights import Weighted

_FOR_SHARED_SHAPES = reviewed, changing
"""The moves that leave the kernel as it is, and so may be tried on a shape that a group of columns has fixed."""


@dataclass
class Branch:
    """One line of descent from a seed.

    Attributes:
        head: Its best candidate.
        untried: The labels of the moves that are still to be tried on the head, in order.
        gain: How much its last move raised the score, in nats.
        last_name: The name of the head's parent, to which no move may lead back.
    """

    head: Candidate
    untried: list[str]
    gain: float = math.inf
    last_name: str = ""


@dataclass
class Search:
    """One stage of the search: all that was tried on one set of points.

    Attributes:
        bar: The progress bar, which counts branches.
        tried: Every candidate that was fitted.
        heads: The best candidate of each branch that has ended.
        seeded: The models without components from which seeds were made. They differ in their noise and outliers.
        members: On a grid, the ensemble that held-out lines have chosen, with the leader first. Otherwise it is empty,
            and the score alone decides.
    """

    bar: tqdm
    tried: list[Candidate] = field(default_factory=list)
    heads: list[Candidate] = field(default_factory=list)
    seeded: list[Model] = field(default_factory=list)
    members: list[Weighted] = field(default_factory=list)

    @property
    def leader(self) -> Candidate:
        """The first of the `members` if there are any, and otherwise the candidate with the highest score."""
        return self.members[0].candidate if self.members else max(self.tried, key=lambda candidate: candidate.score)

    @property
    def best_score(self) -> float:
        return max((candidate.score for candidate in self.tried), default=-math.inf)

    @property
    def has_leader(self) -> bool:
        """Whether any candidate was fitted without failing numerically."""
        return self.best_score > -math.inf

    def is_within_reach(self, candidate: Candidate, last_gain: float) -> bool:
        """Return whether the candidate would come near the best score if it repeated its last gain a few times."""
        return candidate.score + LOOKAHEAD * last_gain > self.best_score - MAX_DEFICIT

    def finalists(self) -> list[Model]:
        """Return the models that are refitted on the next, larger subset: the best heads, one of each kernel.

        After a few hundred points, more points no longer change their order, so only the leader goes on.
        """
        if len(self.leader.model.data) >= constants.SUBSET_SIZES[1]:
            return [self.leader.model]
        best: dict[str, Model] = {}
        for head in sorted(self.heads, key=lambda head: -head.score):
            if head.score > self.best_score - MAX_FINALISTS * MAX_DEFICIT:
                best.setdefault(head.model.name, head.model)
        return list(best.values())[:MAX_FINALISTS]

    def fit(self, starts: Starts, label: str) -> Candidate | None:
        """Optimise the best of the starts, settle its outliers, and record and return the candidate.

        The result is None if no start can be afforded, or if the optimum explains part of the signal as noise. The
        label is for the progress bar.
        """
        if not starts:
            return None
        name_stage(self.bar, f"trying {label}")
        try:
            candidate = settled(optimise(starts, self.best_score), self.best_score)
        except TooSlowError:
            return None
        if not candidate.has_failed and _confuses_signal_and_noise(candidate):
            return None
        model = candidate.model
        # A frequency that starts at the limit of the sampling may leave it on either side.
        if not (model.data.is_one_axis or model.is_widely_linear):
            components = (each.with_slowest_aliases(model.data) for each in model.components)
            candidate = replace(candidate, model=model.with_components(*components))
        self.tried.append(candidate)
        return candidate

    def carry_over(self, model: Model, data: Data) -> Candidate | None:
        """Refit a model on other points, as `fit` does.

        Their outliers are marked first, because one wild point would lead the optimiser astray.
        """
        starts: Starts = [model.on(data)]
        with suppress(TooSlowError):
            if not (there := optimise(starts, max_steps=0)).has_failed:
                starts = reviewed(there) or starts
        return self.fit(starts, f"the best on {len(data):,} points")

    def seed(self, seeds: Iterable[Starts], label: str) -> list[Candidate | None]:
        """Fit each list of starts that a seeder yields. If the seeder fails numerically, return no candidates."""
        with suppress(*NUMERICAL_ERRORS, TooSlowError):
            return [self.fit(starts, label) for starts in seeds]
        return []

    def grow(self, seeds: Iterable[Candidate | None], moves: dict[str, Move]) -> None:
        """Grow a branch from each seed by these moves, until all the branches have ended."""
        branches = [Branch(seed, list(moves)) for seed in seeds if seed is not None and not seed.has_failed]
        self.bar.total += len(branches)
        while branches:
            branch = max(branches, key=lambda branch: branch.head.score)
            if not (branch.untried and self._is_promising(branch)):
                branches.remove(branch)
                self.heads.append(branch.head)
                self.bar.update()
                continue
            label = branch.untried.pop(0)
            child = self.fit(self._proposed(moves[label], branch), label)
            if child is None:
                continue
            branch.gain = max(child.score - branch.head.score, 0)
            if branch.gain > MIN_GAIN_PER_POINT * child.model.data.num_observed:
                # The head has changed enough for every move to be worth another try. One that gained much goes first.
                others = [other for other in moves if other != label]
                branch.untried = [label, *others] if branch.gain > MAX_DEFICIT else [*others, label]
            if branch.gain > 0:
                branch.last_name = branch.head.model.name
                branch.head = child

    def _is_promising(self, branch: Branch) -> bool:
        """Return whether the branch may yet come near the leader, and no other has done better with its kind of
        kernel.
        """
        head = branch.head
        is_outdone = any(other.model.kind == head.model.kind and other.score > head.score for other in self.tried)
        return self.is_within_reach(head, branch.gain) and not is_outdone

    @staticmethod
    def _proposed(move: Move, branch: Branch) -> Starts:
        """Return the move's starts from the branch's head, without those that would only undo the last move."""
        if branch.head.model.is_shared and move not in _FOR_SHARED_SHAPES:
            return []
        try:
            starts = move(branch.head)
        except (*NUMERICAL_ERRORS, TooSlowError):
            return []
        return [start for start in starts if start.name != branch.last_name or start.name == branch.head.model.name]


def _confuses_signal_and_noise(candidate: Candidate) -> bool:
    """Return whether the candidate takes signal for noise or for outliers, or junk for signal."""
    model = candidate.model
    return (
        (model.has_changing_noise and is_junk(model.learned_noise, candidate))
        or leaves_out_signal(candidate)
        or any(each.imitates_noise(model.data, candidate.errors) for each in model.components)
    )
