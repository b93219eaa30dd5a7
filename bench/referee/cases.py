"""A case is one draw of a family under one variation. Its name is enough to make it again."""

from typing import NamedTuple

import numpy as np

from bench.referee import draws, judge
from bench.referee.families import FAMILIES
from bench.referee.judge.precision import Precision
from bench.referee.posing import FORMS, Posed, Setting, has_form
from bench.referee.problem import Problem, quietly
from bench.referee.variations import VARIATIONS, has_variation, vary

# Past so many variables a case costs tens of times as much, so fewer are drawn.
_LARGE, _LARGE_SHARE = 64, 12
# Every run has to end. A large one with constraints factorises a matrix at each evaluation.
_EVALUATIONS, _COSTLY_EVALUATIONS = 3000, 200


class Program(NamedTuple):
    """What one compilation serves."""

    family: str
    form: str
    dtype: str

    @property
    def exists(self) -> bool:
        family = FAMILIES[self.family]
        return self.form in FORMS and has_form(family, self.form) and self.dtype in family.dtypes

    @property
    def variations(self) -> list[str]:
        return [
            name for name in VARIATIONS if has_variation(FAMILIES[self.family], self.form, name)
        ]

    @property
    def is_large(self) -> bool:
        size = len(FAMILIES[self.family].draw(draws.generator(0)).start)
        return self.form == "padded" or size > _LARGE

    @property
    def budget(self) -> int:
        is_constrained = FAMILIES[self.family].is_constrained or self.form == "slack"
        return _COSTLY_EVALUATIONS if self.is_large and is_constrained else _EVALUATIONS


class Case(NamedTuple):
    program: Program
    variation: str
    seed: int
    draw: int
    problem: Problem
    setting: Setting

    @property
    def name(self) -> str:
        return "/".join(map(str, (*self.program, self.variation, self.seed, self.draw)))

    @quietly()
    def natural(self, claim: judge.Claim) -> judge.Claim:
        """Takes a claim from the solver's units to the judge's."""
        s, posed = self.setting, Posed(np, self.problem.family, self.program.form)
        point = posed.natural(np.asarray(claim.point, float), s)
        ends = None if claim.ends is None else posed.natural(claim.ends.astype(float), s)
        return claim._replace(point=point, ends=ends)

    @quietly()
    def rule(self, claim: judge.Claim) -> judge.Ruling:
        s, natural = self.setting, self.natural(claim)
        is_far = natural.point[0] < (s.floor + self.problem.reference[0]) / 2
        if self.program.form == "slack" and claim.status == "success" and is_far:
            return judge.Ruling(judge.FAILED, "not slack: the run went to the added constraint")
        cancelled = np.zeros(s.offset.shape)
        if self.program.form == "redundant":
            cancelled[0] = 2 * abs(float(claim.point[-1]) / float(s.unit[-1]))
        offset, constant = s.offset.astype(float), float(s.constant)
        precision = Precision(self.program.dtype, offset, constant, cancelled)
        return judge.rule(self.problem, natural, precision)


@quietly()
def case(program: Program, variation: str, seed: int, draw: int) -> Case | None:
    problem = draws.problem(program.family, seed, draw)
    rng = draws.generator(*program, variation, seed, draw)
    setting = vary(problem, Posed(np, problem.family, program.form), variation, program.dtype, rng)
    return None if setting is None else Case(program, variation, seed, draw, problem, setting)


def named(name: str) -> Case | None:
    """The case with this name, if there is one."""
    match name.split("/"):
        case [family, form, dtype, variation, seed, draw] if family in FAMILIES and draw.isdigit():
            program = Program(family, form, dtype)
            if program.exists and variation in program.variations and seed.isdigit():
                return case(program, variation, int(seed), int(draw))
    return None


def cases(program: Program, seed: int, count: int) -> list[Case]:
    """Each of `count` draws under every variation that suits the family."""
    count = -(-count // _LARGE_SHARE) if program.is_large else count
    made = (case(program, name, seed, draw) for draw in range(count) for name in program.variations)
    return [found for found in made if found]
