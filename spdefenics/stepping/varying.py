"""The linear terms that depend on t, on the unknowns or on the sample.

Nothing tells them when to assemble again. They compare what they read with what it was last time,
so a new block, a resumed run and a state that was set from outside all need no care.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, Watch
from spdefenics.blocks.kernel import own_blocks
from spdefenics.blocks.panels import Matrices
from spdefenics.fem.admissible import Inspection, Lanes, among, requirement_of
from spdefenics.fem.entries import Pattern
from spdefenics.fem.layout import Prolongation
from spdefenics.fem.matrices import Assembled, bilinear_forms, is_symmetric_term
from spdefenics.fem.symbols import Symbols
from spdefenics.model.terms import LINEAR, Term
from spdefenics.runtime.layout import Layout
from spdefenics.solvers.solver import Inadmissible, SolveFailed
from spdefenics.stepping.algebra import Part, State

# Coefficients are read this share of T inside their step. So one that switches at the step's end
# has the step's own value, and t never rounds to beyond T.
_INWARDS = 1e-14


class MatrixBlock(NamedTuple):
    """Some terms' matrices, in the rows of one unknown and the columns of one."""

    row: str
    column: str
    matrices: Matrices
    symmetric: bool
    vanishing: NDArray[np.bool_]  # marks entries that are always 0


class FrozenTerms:
    """One unknown's varying terms of one role, with their coefficients at one time and state.

    `version` rises whenever the numbers in `blocks` have changed.
    """

    def __init__(self, owner: "VaryingTerms", terms: Sequence[Term], part: Part) -> None:
        self._s = s = owner.new_stage()
        self._clock, self._layout = owner.clock, owner.prolongation.coarse
        self.unknown, self._keys = (
            terms[0].unknown,
            " or ".join(dict.fromkeys(t.key for t in terms)),
        )
        self._after = part.after + part.inwards * _INWARDS * s.problem.T
        self.version, self._inspected = 0, (0, b"")

        forms = {place: form for place, (form, _) in bilinear_forms(terms, s).items()}
        read = {terminal for form in forms.values() for terminal in _terminals(form)}
        arrays = {key: x for form in forms.values() for key, x in own_blocks(form).items()}
        inputs, self._operations = [*arrays.values()], []
        if s.t in read:
            inputs.append(s.t.value)
        for name in (name for name, u in s.u.items() if u in read):
            assert part.at is not None
            arrays[s.u[name]], prolonging = owner.prolongation.prolonged(name, part.at[name])
            inputs.append(part.at[name])
            self._operations += prolonging
        self._tables = [terminal.refresh for terminal in read if hasattr(terminal, "refresh")]
        self._inputs, width = Watch(inputs), next((x.shape[1] for x in arrays.values()), 1)

        self.blocks: list[MatrixBlock] = []
        symmetric = all(is_symmetric_term(term, s) for term in terms)
        is_isotropic = all(
            t.label == "a" and t.factor and not t.factor.expression.ufl_shape for t in terms
        )
        for (row, column, sees_constants), form in forms.items():
            pattern = owner.pattern(row, column)
            matrices, filling = pattern.assembler(form, arrays, width, sees_constants)
            vanishing = pattern.right_angles & is_isotropic
            self.blocks.append(MatrixBlock(row, column, matrices, symmetric, vanishing))
            self._operations += filling
        # Between the switches of a schedule t moves on, but the factors can stay.
        self._entries = Watch([b.matrices.entries for b in self.blocks]) if width == 1 else None
        stated = [(term.key, requirement_of(term, s)) for term in terms]
        self._inspections = [(k, Inspection(r, s.space, arrays, width)) for k, r in stated if r]

    def refresh(self) -> None:
        """Assemble the matrices, unless they are still right."""
        self._s.t.value[...] = self._clock + self._after
        for look_up in self._tables:
            look_up()
        if self._inputs.changed():
            for operation in self._operations:
                operation()
            self.version += self._entries is None or self._entries.changed()

    def products(self, factor: float, x: State, out: State) -> list[Operation]:
        """Bind `out += factor * matrix @ x`, with the matrices as they are then."""
        return [b.matrices.product(factor, x[b.column], out[b.row]) for b in self.blocks]

    def inspect(self, used: Lanes) -> None:
        """After `refresh`, refuse coefficients that one of the samples `used` cannot go on with."""
        if self._inspected == (self.version, used.tobytes()):
            return
        for _, column, matrices, *_ in self.blocks:
            if np.isfinite(np.vdot(matrices.entries, matrices.entries)):  # the quickest test
                continue
            finite = np.isfinite(matrices.entries)
            if (failed := among(~finite.all(axis=0), used)).any():
                lane = int(failed.argmax())
                dof = matrices.places.indices[finite[:, 0 if matrices.shared else lane].argmin()]
                where = _near(self._layout.spaces[column].coordinates[dof])
                # A sample that blows up takes its coefficients along, and may be censored.
                raise (Inadmissible if matrices.shared else SolveFailed)(
                    lane,
                    advice=f"{self._keys} is not finite {where}. Look for a division by zero, an "
                    "overflow, or a root or logarithm of a negative number.",
                )
        for key, inspection in self._inspections:
            if failure := inspection(used):
                (lane, point), needed = failure, inspection.requirement
                advice = f"{key} {needed.fault} {_near(point)}. {needed.remedy}"
                raise Inadmissible(lane, advice=advice)
        self._inspected = self.version, used.tobytes()


@dataclass(frozen=True)
class Linear:
    """A sum of linear terms: a constant matrix, and those that vary, each with its factor.

    It acts on the unknowns `columns`, or on all.
    """

    constant: Assembled
    varying: Mapping[FrozenTerms, float]
    columns: Collection[str] | None = None

    def within(self, columns: Collection[str], layout: Layout) -> "Linear":
        """Return its part that acts on some unknowns."""
        matrix = self.constant.matrix @ sparse.diags_array(1.0 * layout.marks(columns))
        return Linear(Assembled(matrix, self.constant.row_sums), self.varying, columns)

    def blocks(self) -> list[tuple[float, MatrixBlock]]:
        """Return the matrices that vary, with their factors."""
        return [
            (factor, block)
            for frozen, factor in self.varying.items()
            for block in frozen.blocks
            if self.columns is None or block.column in self.columns
        ]


class VaryingTerms:
    """Those of `terms` that vary. The other arguments are those of their `Loads`."""

    def __init__(
        self, terms: Sequence[Term], symbols: Symbols, prolongation: Prolongation, clock: Array
    ) -> None:
        self._symbols, self.prolongation, self.clock = symbols, prolongation, clock
        self.terms: list[Term] = []
        self._uses: dict[tuple[str, str], set[str]] = {}  # by role and unknown
        self._frozen: dict[tuple[Any, ...], FrozenTerms] = {}
        self._patterns: dict[tuple[Any, Any], Pattern] = {}
        s = self.new_stage()
        for term in terms:
            if term.role in LINEAR and (uses := _uses(term, s)):
                self.terms.append(term)
                self._uses.setdefault((term.role, term.unknown), set()).update(uses)

    def pattern(self, row: str, column: str) -> Pattern:
        """Return the pattern of a block. Blocks between the same two spaces share it."""
        spaces = self.prolongation.fine.spaces
        if (key := (spaces[row], spaces[column])) not in self._patterns:
            self._patterns[key] = Pattern(self.prolongation, row, column)
        return self._patterns[key]

    def new_stage(self) -> Symbols:
        """Return symbols in which a term acts on `w`, and its coefficients read another state."""
        stage = self._symbols.for_stage()
        stage.w = self._symbols.w
        return stage

    def uses(self, *roles: str) -> set[str]:
        """Return which of "t", "unknowns" and "sample" the terms of some roles depend on."""
        return {use for (role, _), uses in self._uses.items() if role in roles for use in uses}

    def frozen(self, part: Part) -> Iterator[FrozenTerms]:
        """Yield the varying terms of a part. Parts that cannot differ get the same ones."""
        for (role, unknown), uses in self._uses.items():
            if role == part.role:
                time = "t" in uses and (part.after, part.inwards)
                key = role, unknown, time, "unknowns" in uses and part.at
                if key not in self._frozen:
                    terms = [t for t in self.terms if (t.role, t.unknown) == (role, unknown)]
                    self._frozen[key] = FrozenTerms(self, terms, part)
                yield self._frozen[key]

    def factors(self, parts: Sequence[tuple[float, Part]]) -> dict[FrozenTerms, float]:
        """Return the varying terms in a sum of parts, with their factors."""
        factors: dict[FrozenTerms, float] = {}
        for factor, part in parts:
            for frozen in self.frozen(part):
                factors[frozen] = factors.get(frozen, 0.0) + factor
        return factors

    def inspect(self, used: Lanes) -> None:
        """Refuse inadmissible coefficients in any part that has been bound, as they are now."""
        for frozen in self._frozen.values():
            frozen.refresh()
            frozen.inspect(used)


def _uses(term: Term, s: Symbols) -> set[str]:
    if (form := s.form(term)).empty():
        return set()
    read = _terminals(form)
    is_used = {
        "t": s.t in read,
        "unknowns": not read.isdisjoint(s.u.values()),
        "sample": bool(own_blocks(form)),
    }
    return set(filter(is_used.get, is_used))


def _terminals(form: Any) -> set[Any]:
    return {*form.coefficients(), *form.constants()}


def _near(point: Array) -> str:
    return f"near ({', '.join(f'{x:.3g}' for x in point)})"
