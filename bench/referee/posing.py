"""A problem as the solver sees it: in the user's units, and in one of several forms."""

from typing import Any, NamedTuple

from bench.referee import draws
from bench.referee.family import Array, Family, Namespace

# Each needs its own compilation. All but "alone" run as one batch. "bare" is the model with no
# arithmetic round it, since even a division by 1 changes where its derivatives overflow.
FORMS = (
    "plain",
    "bare",
    "alone",
    "redundant",
    "slack",
    "repeated",
    "looped",
    "opaque",
    "padded",
    "projected",
)
# Only small problems are put in a loop, or among many more variables.
_MOST_WRAPPED = 16


class Setting(NamedTuple):
    """Everything that differs between the cases of one program. All of it is traced."""

    x0: Array
    lower: Array
    upper: Array
    data: tuple[Array, ...]
    # The solver's variables are `(p + offset) * unit`, and its value `(f + constant) * factor`.
    unit: Array
    offset: Array
    factor: Array
    constant: Array
    equality_units: Array
    inequality_units: Array
    # The slack constraint is that the first variable stays above this.
    floor: Array


def has_form(family: Family, form: str) -> bool:
    is_ordinary = not (family.profile or family.gtol)
    if form == "redundant":
        return is_ordinary and family.kind != "fixed point" and not family.is_bounded
    if form == "slack":
        return is_ordinary and not (family.is_equations or family.defect)
    if form == "projected":
        return (
            is_ordinary
            and family.kind == "minimum"
            and family.is_bounded
            and not family.is_constrained
        )
    if form in ("looped", "opaque", "padded"):
        return is_ordinary and len(family.draw(draws.generator(0)).start) <= _MOST_WRAPPED
    return family.is_constrained if form == "repeated" else True


class Posed(NamedTuple):
    """The functions that a solver is given. Each takes `x` and a `Setting`."""

    xp: Namespace
    family: Family
    form: str

    @property
    def kind(self) -> str:
        """Only `solve` takes constraints, so there a fit becomes a sum of squares."""
        return "minimum" if self.form == "slack" else self.family.kind

    def natural(self, x: Array, s: Setting) -> Array:
        if self.form == "bare":
            return x
        p = x / s.unit
        if self.form == "redundant":
            p = self.xp.concatenate([p[:1] + p[-1:], p[1:-1]])
        return p - s.offset

    def function(self, x: Array, s: Setting) -> Array:
        if self.form == "bare":
            return self.family.model(self.xp, x, *s.data)
        found = self.family.model(self.xp, self.natural(x, s), *s.data)
        if self.kind == "fixed point":
            return (found + s.offset) * s.unit
        if self.family.kind == "minimum":
            return (found + s.constant) * s.factor
        return self.xp.sum(found**2) * s.factor if self.form == "slack" else found * s.factor

    def equalities(self, x: Array, s: Setting) -> Array:
        return self._rows(self.family.equalities, s.equality_units, x, s)

    def inequalities(self, x: Array, s: Setting) -> Array:
        rows = self._rows(self.family.inequalities, s.inequality_units, x, s)
        if self.form == "slack":
            return self.xp.concatenate([rows, self.natural(x, s)[:1] - s.floor])
        return rows

    def constraints(self) -> dict[str, Any]:
        """Those of the last two that have any rows."""
        found = {}
        if self.family.equalities:
            found["equalities"] = self.equalities
        if self.family.inequalities or self.form == "slack":
            found["inequalities"] = self.inequalities
        return found

    def _rows(self, function: Any, units: Array, x: Array, s: Setting) -> Array:
        if function is None:
            return x[:0]
        rows = self.xp.ravel(function(self.xp, self.natural(x, s), *s.data)) * units
        return self.xp.concatenate([rows, 2 * rows]) if self.form == "repeated" else rows
