"""The search: branches grow from seeds, one move at a time, the most promising first."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from tqdm import tqdm

from .._helpers.progress import name_stage
from ..evidence import constants
from ..evidence.constants import LEAST_GAIN_PER_POINT, LOOKAHEAD, MOST_FINALISTS, REACH
from ..evidence.data import Data
from ..evidence.model import Model
from ..evidence.newton import NUMERICAL_ERRORS, Candidate, climb
from ..families import Move, Starts
from ..fitting.objective import TooSlowError
from .noise import changing, is_junk
from .outliers import reviewed, settled

_FOR_SHARED_SHAPES = reviewed, changing


class Rival(NamedTuple):
    """A member of the average: its weight, and a factor on its variances."""

    candidate: Candidate
    weight: float
    widening: float = 1.0


@dataclass
class Branch:
    """Its best candidate, what its last move gained, and the moves that have not failed on that candidate."""

    head: Candidate
    untried: list[str]
    gain: float = math.inf
    last_name: str = ""


@dataclass
class Search:
    """All that was tried on one set of points, the ends of its branches, and the blank models that were seeded.

    If it has `rivals`, more than the score has chosen them, and the first is its leader.
    """

    bar: tqdm
    tried: list[Candidate] = field(default_factory=list)
    heads: list[Candidate] = field(default_factory=list)
    seeded: list[Model] = field(default_factory=list)
    rivals: list[Rival] = field(default_factory=list)

    @property
    def leader(self) -> Candidate:
        return self.rivals[0].candidate if self.rivals else max(self.tried, key=lambda candidate: candidate.score)

    @property
    def best_score(self) -> float:
        return max((candidate.score for candidate in self.tried), default=-math.inf)

    @property
    def has_leader(self) -> bool:
        return self.best_score > -math.inf

    def is_within_reach(self, candidate: Candidate, last_gain: float) -> bool:
        return candidate.score + LOOKAHEAD * last_gain > self.best_score - REACH

    def finalists(self) -> list[Model]:
        """The best heads, one of each kernel. After a few hundred points, more no longer change their order."""
        if len(self.leader.model.data) >= constants.SUBSETS[1]:
            return [self.leader.model]
        best: dict[str, Model] = {}
        for head in sorted(self.heads, key=lambda head: -head.score):
            if head.score > self.best_score - MOST_FINALISTS * REACH:
                best.setdefault(head.model.name, head.model)
        return list(best.values())[:MOST_FINALISTS]

    def fit(self, starts: Starts, label: str) -> Candidate | None:
        """None if no start can be afforded, or if the climb ends by calling the signal noise."""
        if not starts:
            return None
        name_stage(self.bar, f"trying {label}")
        try:
            candidate = settled(climb(starts, self.best_score), self.best_score)
        except TooSlowError:
            return None
        if candidate.model.has_changing_noise and is_junk(candidate.model.learned_noise):
            return None
        self.tried.append(candidate)
        return candidate

    def carry_over(self, model: Model, data: Data) -> Candidate | None:
        """To other points. These are reviewed first, or a wild one would throw the climb."""
        starts: Starts = [model.on(data)]
        with suppress(TooSlowError):
            if not (there := climb(starts, most_steps=0)).has_failed:
                starts = reviewed(there) or starts
        return self.fit(starts, f"the best on {len(data):,} points")

    def seed(self, seeds: Iterable[Starts], label: str) -> list[Candidate | None]:
        with suppress(*NUMERICAL_ERRORS, TooSlowError):
            return [self.fit(starts, label) for starts in seeds]
        return []

    def grow(self, seeds: Iterable[Candidate | None], moves: dict[str, Move]) -> None:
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
            if branch.gain > LEAST_GAIN_PER_POINT * child.model.data.num_observed:
                others = [other for other in moves if other != label]
                branch.untried = [label, *others] if branch.gain > REACH else [*others, label]
            if branch.gain > 0:
                branch.head, branch.last_name = child, branch.head.model.name

    def _is_promising(self, branch: Branch) -> bool:
        """It may yet come near the leader, and no other branch has done better with the same kernel."""
        head = branch.head
        is_outdone = any(other.model.kind == head.model.kind and other.score > head.score for other in self.tried)
        return self.is_within_reach(head, branch.gain) and not is_outdone

    @staticmethod
    def _proposed(move: Move, branch: Branch) -> Starts:
        """Without what would only undo the last move. A shape that is shared stays as it is."""
        if branch.head.model.is_shared and move not in _FOR_SHARED_SHAPES:
            return []
        try:
            starts = move(branch.head)
        except (*NUMERICAL_ERRORS, TooSlowError):
            return []
        return [start for start in starts if start.name != branch.last_name or start.name == branch.head.model.name]
