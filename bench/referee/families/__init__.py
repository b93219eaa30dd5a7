"""Every family, by name. One that comes in several sizes has its size at the end of its name."""

from bench.referee.families import (
    bounded,
    constrained,
    fits,
    fixed_points,
    minima,
    profiles,
    roots,
)

GROUPS = {
    module.__name__.rpartition(".")[2]: module.FAMILIES
    for module in (minima, fits, roots, fixed_points, bounded, constrained, profiles)
}
FAMILIES = {family.name: family for group in GROUPS.values() for family in group}
