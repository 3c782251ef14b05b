"""Data with more detail than the mesh or the steps can see: narrow, moving, pulsed or aliased."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from spdefenics.fem import profiles
from spdefenics.fem.lookup import Lookup
from spdefenics.fem.profiles import Miss
from spdefenics.fem.sites import MOST_AT_ONCE, Sites
from spdefenics.model.expressions.formula import Formula
from spdefenics.planning.advice.case import Case, Integrand, RunWarning
from spdefenics.stepping.scheme import Roughness, orders_of

# The errors that earn a warning. Rules of low order are allowed more, since they err on smooth
# data too, and that is the ordinary error of a coarse run.
_BY_GAUSS, _BY_NODES, _GROSS, _LOCAL = 0.02, 0.1, 0.25, 0.4
# Rules in time, as weights of a step's start, middle and end.
_AT_START, _AT_MIDDLE, _AT_END, _AT_BOTH = (1, 0, 0), (0, 1, 0), (0, 0, 1), (0.5, 0, 0.5)
_MOST_STEPS = 2**20


@dataclass(frozen=True)
class _Profile:
    """A function of x and t in a coefficient. If `guessed`, numbers replace its unknowns."""

    key: str
    role: str
    formula: Formula
    on_boundary: bool
    guessed: bool = False


def about_mesh(case: Case) -> Iterator[RunWarning]:
    """Warn of coefficients, u0, boundary values and integrands that the quadrature misses."""
    T, worst = case.problem.T, dict[str, float | None]()

    def measure(profile: _Profile, places: list[Sites]) -> list[Miss]:
        span = {"initial": (0.0, 0.0), "observable": (T, T)}.get(profile.role, (0.0, T))
        return [profiles.space_miss(profile.formula, places, span, _precision(case))]

    for profile, places, (miss,) in _measured(case, _profiles(case, "x"), measure):
        limit = _BY_NODES if places[0].is_nodal or profile.role == "table" else _BY_GAUSS
        limit = _GROSS if profile.role == "dirichlet" else limit
        is_stated = profile.formula.sources == {"x"} and not (
            profile.guessed or profile.role == "table"
        )
        if miss.is_zero and is_stated:
            worst.setdefault(profile.key, None)
        elif share := _notable(case, profile, miss, miss, limit):
            worst[profile.key] = max(worst.get(profile.key) or 0, share)
    for key, error in _resistances(case):
        if error > _GROSS and not worst.get(key):
            worst[key] = error
    for key, largest in worst.items():
        if largest is None:
            yield RunWarning(
                f"{key}: a part of it is 0 at every point. Check where you have put it."
            )
        else:
            yield RunWarning(
                f"{key}: a part of it {_fault(largest)} on this mesh, as happens when it jumps, "
                "peaks or oscillates inside a cell. Refine the mesh, or mesh that place as a group "
                "of its own. For a source or a release at a point, use delta.",
                "mesh",
            )
    yield from _about_functions(case)


def about_steps(case: Case) -> Iterator[RunWarning]:
    """Warn of coefficients and boundary values that change unseen within a step."""
    T, steps = case.problem.T, min(case.resolution.steps, _MOST_STEPS)
    smooth = Roughness(math.inf, multiplicative=False, present=False)
    centred = orders_of(case.resolution.scheme, smooth).weak > 1
    worst: dict[str, float] = {}

    def measure(profile: _Profile, places: list[Sites]) -> list[Miss]:
        rule: tuple[float, ...] = _AT_MIDDLE if centred else _AT_START
        if profile.role == "dirichlet":
            rule = _AT_BOTH if centred else _AT_END
        rules = [rule, _AT_BOTH]
        return profiles.time_misses(profile.formula, places, T, steps, rules, _precision(case))

    stepped = {p: places for p, places in _profiles(case, "t").items() if p.role != "observable"}
    for profile, _, misses in _measured(case, stepped, measure):
        # A one-sided rule errs by O(k) on smooth data too, so the trapezoidal rule must fail too.
        best = Miss(*map(min, zip(*map(astuple, misses), strict=True)))
        if share := _notable(case, profile, misses[0], best, _BY_NODES):
            worst[profile.key] = max(worst.get(profile.key, 0), share)
    for key, share in worst.items():
        yield RunWarning(
            f"{key}: a part of it {_fault(share)} by steps of {case.k:.3g}, as happens when it "
            "jumps, pulses or oscillates within a step. Take more steps.",
            "steps",
        )


def _measured(
    case: Case,
    by_profile: dict[_Profile, list[Sites]],
    measure: Callable[[_Profile, list[Sites]], list[Miss]],
) -> Iterator[tuple[_Profile, list[Sites], list[Miss]]]:
    """Yield each profile's misses on the whole mesh, joined over the ranks that share it."""
    counts, names = Counter[tuple[str, str, bool]](), []
    for profile in by_profile:
        counts[kind := (profile.key, profile.role, profile.on_boundary)] += 1
        names.append((kind, counts[kind]))
    local = {
        name: _joined([measure(profile, part) for part in _in_parts(places)])
        for name, (profile, places) in zip(names, by_profile.items(), strict=True)
    }
    shares = case.mesh.space.layout.of_all_ranks(local)
    for name, (profile, places) in zip(names, by_profile.items(), strict=True):
        yield profile, places, _joined([share[name] for share in shares if name in share])


def _in_parts(places: list[Sites]) -> Iterable[list[Sites]]:
    if sum(len(sites.cells) for sites in places) <= MOST_AT_ONCE:
        return [places]
    return ([part] for sites in places for part in sites.parts())


def _joined(parts: list[list[Miss]]) -> list[Miss]:
    """Return each rule's miss, given those in some parts of the mesh."""
    return parts[0] if len(parts) == 1 else [*map(Miss.over_all, zip(*parts, strict=True))]


def _resistances(case: Case) -> Iterator[tuple[str, float]]:
    for term in case.mesh.in_cells("stiffness"):
        if _holds(term, classes.SpatialCoordinate):
            a = profiles.with_stand_ins(term.formula)
            if profiles.can_be_narrow(a, "x"):
                yield term.key, profiles.resistance_miss(a, term.sites)


def _holds(integrand: Integrand, kind: type) -> bool:
    """Look at the UFL, since most terms hold neither x nor t, and need no formula."""
    return any(isinstance(e, kind) for e in traverse_unique_terminals(integrand.expression))


def _precision(case: Case) -> float:
    return float(np.clip(case.accuracy / 4, 1e-5, 2e-3))


def _notable(case: Case, profile: _Profile, actual: Miss, best: Miss, limit: float) -> float:
    """Return the error to report, or 0. At a jump it counts sooner, since it falls erratically."""
    erratic = profiles.has_conditions(profile.formula) and best.systematic > case.accuracy
    if not profile.guessed and (erratic or best.whole > limit or actual.whole > _GROSS):
        return actual.whole
    return actual.local if min(actual.local, best.local) > _LOCAL else 0.0


def _fault(share: float) -> str:
    if 0.995 < share < 1.005:
        return "is missed altogether"
    percent = f"{100 * share:.2g}" if share < 0.1 else f"{100 * share:,.0f}"
    return f"is integrated {percent}% off" if share < 10 else "is magnified many times"


def _profiles(case: Case, source: str) -> dict[_Profile, list[Sites]]:
    """Return what could be narrow in "x" or in "t", with the places in which it holds."""
    wanted = classes.SpatialCoordinate if source == "x" else type(case.mesh.symbols.t)
    places = defaultdict(list)
    guesses: dict[Formula, Formula] = {}
    for term in _integrands(case):
        if not len(term.sites.cells) or not _holds(term, wanted):  # a rank may hold none of a wall
            continue
        parts = profiles.plain_parts(term.formula)
        candidates = [(part, False) for part in parts]
        # Parts that are wide can meet in a narrow place, or be made narrow together with u.
        if len(parts) > 1 or not all(profiles.can_be_narrow(part, source) for part in parts):
            guess = guesses.setdefault(term.formula, profiles.with_stand_ins(term.formula))
            candidates.append((guess, True))
        for formula, guessed in candidates:
            if profiles.can_be_narrow(formula, source):
                profile = _Profile(term.key, term.role, formula, term.sites.on_boundary, guessed)
                places[profile].append(term.sites)
    return places | _tables(case, source)


def _tables(case: Case, source: str) -> dict[_Profile, list[Sites]]:
    """Return the measured data that vary in "x" or "t", with the points at which they are read."""
    space, places = case.mesh.space, {}
    stated = (value for eq in case.problem.equations.values() for value in eq.coefficients)
    for call in dict.fromkeys(call for value in stated for call in value.calls):
        if call.table is not None and getattr(call.reads, source) and not call.reads.random:
            is_linear = call.table.interpolation == "linear"
            read_at = space.at_nodes(space.dx()) if is_linear else space.dx(degree=0)
            formula = Lookup(call).formula(space.domain.ambient_dim)
            places[_Profile(call.table.key, "table", formula, False)] = [Sites(space, read_at)]
    return places


def _integrands(case: Case) -> Iterator[Integrand]:
    mesh = case.mesh
    s, space = mesh.symbols, mesh.space
    # Milstein's iterated term only repeats g.
    yield from (term for term in mesh.integrands if term.role != "iterated noise")
    for name, forms in mesh.forms.items():
        for term in mesh.split("", "initial", name, forms.initial()):
            keys = (
                region.u0.key for region, cells in forms.regions() if term.sites.cells[0] in cells
            )
            yield replace(term, key=next(keys))
        for condition in forms.equation.conditions:
            if (data := condition.dirichlet) is not None and data.reads:
                nodes = space.at_nodes(space.ds(condition.facets(space.domain)))
                yield mesh.integrand(data.key, "dirichlet", s(data), nodes, name)
    for observable in case.observables.values():
        for key, expression, measure in observable.integrands(s):
            yield mesh.integrand(key, "observable", expression, measure)


def _about_functions(case: Case) -> Iterator[RunWarning]:
    space = case.mesh.space
    spacing = _typical_size(space.mesh) / space.degree if case.mesh.symbols.data else 0
    if any(
        _typical_size(function.function_space.mesh) < spacing / 2
        for function in case.mesh.symbols.data
    ):
        yield RunWarning(
            "A Function lives on a much finer mesh than the run. It is read at the nodes, not "
            "averaged, so its detail is lost or magnified. Refine, or project it on domain.mesh.",
            "mesh",
        )


def _typical_size(mesh: Any) -> float:
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return float(np.median(mesh.h(dim, cells)))
