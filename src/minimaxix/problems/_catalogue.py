"""Look problems up by name or by group."""

import difflib
import numbers

from ._classic import CLASSIC
from ._papers import FAMILIES, ROWS
from ._reference import ReferenceProblem

_FAMILIES = CLASSIC | FAMILIES


def names() -> list[str]:
    """Every name that `get` takes: the classic problems, then those of the four papers."""
    return list(_FAMILIES)


def get(name: str, n: int | None = None) -> ReferenceProblem:
    """The problem called `name`, from its usual start.

    Args:
        name: One of `names()`.
        n: The number of variables, for the problems that take any: `jian_p5` to `jian_p11` and
            those of Ma and Su. The default is the first size in the paper.

    Raises:
        ValueError: If the name is unknown, or the problem does not come in size `n`.
        TypeError: If `n` is not an integer.
    """
    known = names()
    if name not in known:
        close = difflib.get_close_matches(str(name).lower(), known, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(known)}."
        raise ValueError(f"Unknown problem {name!r}. {hint}")

    family = _FAMILIES[name]
    problem = family.build(name)
    if n is None:
        return problem
    if family.min_n is None:
        raise ValueError(f"{name} has a fixed size of {problem.x0.size} variables: leave n out.")
    if not isinstance(n, numbers.Integral):
        raise TypeError(f"n must be an integer, not {n!r}.")
    if n < family.min_n:
        raise ValueError(f"{name} needs n of at least {family.min_n}, not {n}.")
    return family.build(name, int(n))


def cases(group: str) -> list[ReferenceProblem]:
    """One problem for each size and start that a paper runs, in the order of its tables.

    Args:
        group: `"han"`, `"jian"`, `"ma"` or `"su"`; or `"classic"` for 32 standard problems.
    """
    if group == "classic":
        return list(map(get, CLASSIC))
    if group not in ROWS:
        raise ValueError(f"Unknown group {group!r}. Choose from {', '.join(ROWS)}, classic.")
    return [FAMILIES[name].build(name, n, start) for name, n, start in ROWS[group]]
