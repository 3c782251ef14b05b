"""How well do a mesh's points and a run's steps see a profile, a function of x and t?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from ufl import classes

from spdefenics.blocks.block import Array
from spdefenics.fem.boxes import TIME, Boxes, hot_spots, integrals, values_at
from spdefenics.fem.intervals import bounds
from spdefenics.fem.sites import Sites
from spdefenics.model.expressions.formula import ARBITRARY, Formula, Input

_MOST_SLICES = 12
_MOST_POINTS = 400_000  # in all slices, unless one has more
_SMOOTH = (classes.Sum, classes.Product, classes.Division, classes.Power)


@dataclass(frozen=True)
class Miss:
    """What a rule gets wrong. Errors that cancel in the whole can still be large locally.

    Attributes:
        whole: The integral's error, as a share of that of |profile|.
        local: The sum of the cells' errors, as a share of the profile's departure from its median.
        systematic: The part of `whole` that all slices have in common.
        is_zero: Whether the profile is 0 everywhere.
        scales: The integrals of which `whole` and `local` are shares.
    """

    whole: float = 0.0
    local: float = 0.0
    systematic: float = 0.0
    is_zero: bool = False
    scales: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def over_all(cls, parts: Sequence["Miss"]) -> "Miss":
        """Join the misses in some parts of the domain. Their errors are taken not to cancel."""
        scales = np.array([part.scales for part in parts])
        whole, local = (scales / np.maximum(scales.sum(axis=0), 1e-300)).T
        unweighed = max((part.local for part in parts if part.scales == (0, 0)), default=0.0)
        return cls(
            float(whole @ [part.whole for part in parts]),
            max(float(local @ [part.local for part in parts]), unweighed),
            float(whole @ [part.systematic for part in parts]),
            all(part.is_zero for part in parts),
        )


def is_plain(formula: Formula) -> bool:
    """Say whether it depends on position and time alone."""
    return bool(formula.sources) and formula.sources <= {"x", "t"}


def plain_parts(formula: Formula) -> list[Formula]:
    """Return the largest parts that depend on position and time alone."""
    return list(formula.largest_parts(is_plain))


def can_be_narrow(formula: Formula, source: str) -> bool:
    """Say whether it is anything but a polynomial of low degree in "x", or in "t"."""
    degrees: dict[Formula, float] = {}
    for node in formula.nodes:
        of_operands = [degrees[operand] for operand in node.operands]
        if not any(of_operands):
            degrees[node] = source in node.sources
        elif node.head not in _SMOOTH or (node.head in _SMOOTH[2:] and of_operands[1]):
            return True
        elif node.head is classes.Power:
            power = node.operands[1].head
            if not isinstance(power, float) or power < 0 or power % 1:
                return True
            degrees[node] = of_operands[0] * power
        else:
            degrees[node] = max(of_operands) if node.head is classes.Sum else sum(of_operands)
    return degrees[formula] > 4


def has_conditions(formula: Formula) -> bool:
    """Say whether it holds a comparison, and so may jump."""
    kinds = (node.head for node in formula.nodes if isinstance(node.head, type))
    return any(issubclass(kind, classes.Condition) for kind in kinds)


def with_stand_ins(formula: Formula) -> Formula:
    """Return the part that varies in x or t, with arbitrary numbers for its other inputs."""
    numbers: dict[Input, float] = {}
    new: dict[Formula, Formula] = {}
    for node in formula.nodes:
        if node.operands:
            operands = tuple(new[operand] for operand in node.operands)
            inputs = frozenset().union(*(operand.inputs for operand in operands))
            new[node] = Formula(node.head, operands, inputs)
        elif node.inputs and not is_plain(node):
            distinct = ARBITRARY / (1 + 0.37 * len(numbers))
            new[node] = Formula(numbers.setdefault(node.head, distinct))
        else:
            new[node] = node
    return new[formula]


def space_miss(
    profile: Formula, places: Sequence[Sites], span: tuple[float, float], accuracy: float
) -> Miss:
    """Compare the places' rule with the true integrals, at the times at which most happens."""
    boxes, (placing, shares) = _joined(places), places[0].rule()
    if not boxes.powers:
        return Miss()
    times = np.array(span[1:])
    if "t" in profile.sources and span[0] < span[1]:
        count = _slices(len(boxes.size) * max(len(shares), boxes.corners.shape[1]))
        times = hot_spots(profile, boxes.through(*span), count)[:, TIME]
    if not len(times):
        return Miss()
    vertices, slices = np.concatenate([sites.vertices for sites in places]), []
    for t in times:
        vertices[..., TIME] = t
        slices.append(vertices.copy())
    vertices, volumes = np.concatenate(slices), np.tile(boxes.size, len(times))
    cells = Boxes.of_cells(vertices, volumes, places[0].dim)
    return _compare(profile, cells, vertices, placing, [shares], len(times), accuracy)[0]


@np.errstate(all="ignore")
def resistance_miss(a: Formula, sites: Sites) -> float:
    """Return the error in the integral of 1/a, when each cell has its rule's mean of a.

    A barrier or layers inside a cell hardly change that mean, though they decide the flow.
    """
    placing, shares = sites.rule()
    resistance, sums = Formula(classes.Division, (Formula(1.0), a), a.inputs), np.zeros(3)
    for part in sites.parts():
        cells = part.boxes()
        if not cells.ranges(a)[0].min() > 0:
            return 0.0
        (exact, _, _), variances = integrals(resistance, cells, np.zeros(len(cells.size)), 0.01)
        by_rule = cells.size / (values_at(a, placing @ part.vertices) @ shares)
        sums += by_rule.sum(), exact.sum(), variances.sum()
    used, true, variance = sums
    return float(max(abs(used - true) - 3 * np.sqrt(variance), 0) / true)


def time_misses(
    profile: Formula,
    places: Sequence[Sites],
    T: float,
    steps: int,
    rules: Sequence[tuple[float, ...]],
    accuracy: float,
) -> list[Miss]:
    """Compare rules that weigh a step's start, middle and end with the true integrals."""
    spots = np.zeros((1, TIME + 1))
    if "x" in profile.sources:
        spots = hot_spots(profile, _joined(places).through(0, T), _slices(2 * steps))
    if not len(spots):
        return [Miss()] * len(rules)
    ends = np.zeros((len(spots), steps, 2, TIME + 1)) + spots[:, None, None]
    ends[..., TIME] = (np.arange(steps)[:, None] + [0, 1]) * (T / steps)
    ends = ends.reshape(-1, 2, TIME + 1)
    cells = Boxes.of_cells(ends, np.full(len(ends), T / steps), 1)
    placing = np.array([[1, 0], [0.5, 0.5], [0, 1]])
    return _compare(profile, cells, ends, placing, np.array(rules), len(spots), accuracy)


def _slices(points: int) -> int:
    return int(np.clip(_MOST_POINTS // points, 1, _MOST_SLICES))


def _joined(places: Sequence[Sites]) -> Boxes:
    vertices = np.concatenate([sites.vertices for sites in places])
    return Boxes.of_cells(
        vertices, np.concatenate([sites.volumes for sites in places]), places[0].dim
    )


@np.errstate(all="ignore")
def _compare(
    profile: Formula,
    cells: Boxes,
    vertices: Array,
    placing: Array,
    rules: Sequence[Array] | Array,
    slices: int,
    accuracy: float,
) -> list[Miss]:
    def by_slice(array: Array) -> Array:
        return array.reshape(slices, -1).sum(axis=1)

    if _is_far_tail(profile, cells):
        return [Miss()] * len(rules)
    # Random points, since the same place in every cell would alias as the rule's points do.
    anywhere = np.random.default_rng(0).dirichlet(np.ones(vertices.shape[1]), len(vertices))
    probed = values_at(profile, np.einsum("cv,cva->ca", anywhere, vertices)).reshape(slices, -1)
    centres = np.median(np.nan_to_num(probed), axis=1).repeat(probed.shape[1])
    (true, size, departure), variance = integrals(profile, cells, centres, accuracy)
    if not np.isfinite(size.sum()):  # it may be defined only where a `where` selects it
        return [Miss()] * len(rules)
    noise, misses = 3 * np.sqrt(by_slice(variance)), []
    if np.linalg.norm(noise) > max(departure.sum(), 1e-9 * abs(size.sum())):
        return [Miss(local=1.0)] * len(rules)  # it is too thin even for boxes that adapt
    for used, used_departure in _by_rules(profile, cells, vertices, placing, rules, centres):
        scale = size.sum() or abs(used).sum()
        if not (scale > 0 and np.isfinite(used.sum())):
            misses.append(Miss(is_zero=scale == 0))
            continue
        errors = by_slice(used - true)
        errors = np.sign(errors) * np.maximum(abs(errors) - noise, 0) / scale
        local = max(abs(used - true).sum(), departure.sum() - used_departure.sum())
        common = abs(errors.sum()) - 2 * errors.std() * np.sqrt(slices)
        # The floor keeps the rounding of a constant profile from counting as a local error.
        scales = scale, max(departure.sum(), 1e-9 * scale)
        misses.append(Miss(abs(errors).sum(), local / scales[1], max(common, 0), scales=scales))
    return misses


def _is_far_tail(profile: Formula, cells: Boxes) -> bool:
    """Say whether it is all but 0 here, and has its peak at some other place or time."""
    here, anywhere = cells.ranges(profile), bounds(profile, lambda _: (-np.inf, np.inf))
    return bool(0 < np.abs(here).max() < 1e-6 * np.abs(anywhere).max() < np.inf)


def _by_rules(
    profile: Formula,
    cells: Boxes,
    vertices: Array,
    placing: Array,
    rules: Sequence[Array] | Array,
    centres: Array,
) -> Iterator[Array]:
    """Yield each rule's integrals of f and of |f − centre|, by cell."""
    for shares in rules:
        used, sums = shares != 0, np.zeros((2, len(vertices)))
        batch = _MOST_POINTS // len(shares)
        for first in range(0, len(vertices), batch):
            rows = slice(first, first + batch)
            f = values_at(profile, placing[used] @ vertices[rows])
            sums[:, rows] = f @ shares[used], abs(f - centres[rows, None]) @ shares[used]
        yield sums * cells.size
