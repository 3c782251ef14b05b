"""The linear terms that depend on t, on the unknowns or on the sample.

Nothing tells them when to assemble again. They compare what they read with what it was last time,
so a new block, a resumed run and a state that was set from outside all need no care.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import Array, Operation, Watch
from spdefenics.blocks.kernel import own_blocks
from spdefenics.blocks.panels import Matrices
from spdefenics.fem.admissible import Inspection, Lanes, among, is_inspected, near
from spdefenics.fem.entries import Pattern
from spdefenics.fem.layout import Prolongation
from spdefenics.fem.matrices import Assembled, bilinear_forms, is_symmetric_term
from spdefenics.fem.symbols import Symbols
from spdefenics.model.placeholders import Reads
from spdefenics.model.terms import LINEAR, Term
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
        self._s = s = owner.symbols.for_stage()
        s.w = owner.symbols.w  # the terms act on w, while their coefficients read the stage's u
        self._clock, self._layout = owner.clock, owner.prolongation.coarse
        self._keys = " or ".join(dict.fromkeys(term.key for term in terms))
        self._after = part.after + part.inwards * _INWARDS * s.problem.T
        self.version, self._inspected = 0, (0, b"")

        forms = {place: form for place, (form, _) in bilinear_forms(terms, s).items()}
        read = {x for form in forms.values() for x in (*form.coefficients(), *form.constants())}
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
        spaces, is_nodal = (
            self._layout.spaces,
            not owner.prolongation.matrices
            and all(t.rule.lumpable and t.is_pointwise and not t.differentiates for t in terms),
        )
        for (row, column, sees_constants), form in forms.items():
            pattern = owner.pattern(row, column)
            matrices, filling = pattern.assembler(form, arrays, width, sees_constants)
            vanishing = pattern.right_angles & is_isotropic
            if is_nodal and spaces[row] is spaces[column] and spaces[row].lumped:
                vanishing = np.not_equal(*pattern.places.tocoo().coords)
            self.blocks.append(MatrixBlock(row, column, matrices, symmetric, vanishing))
            self._operations += filling
        # A coefficient that is piecewise constant in t repeats its entries, so factors can stay.
        self._entries = Watch([b.matrices.entries for b in self.blocks]) if width == 1 else None
        self._inspections = [Inspection(t, s, arrays, width) for t in terms if is_inspected(t)]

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
                where = near(self._layout.spaces[column].coordinates[dof])
                # A sample that blows up takes its coefficients along, and may be censored.
                raise (Inadmissible if matrices.shared else SolveFailed)(
                    lane,
                    advice=f"{self._keys} is not finite {where}. Look for a division by zero, an "
                    "overflow, or a root or logarithm of a negative number.",
                )
        for inspection in self._inspections:
            inspection(used)
        self._inspected = self.version, used.tobytes()


class Linear(NamedTuple):
    """A sum of linear terms: a constant matrix, and those that vary, each with its factor."""

    constant: Assembled
    varying: Mapping[FrozenTerms, float]


class VaryingTerms:
    """Those of `terms` that vary. The other arguments are those of their `Loads`."""

    def __init__(
        self, terms: Sequence[Term], symbols: Symbols, prolongation: Prolongation, clock: Array
    ) -> None:
        self.symbols, self.prolongation, self.clock = symbols, prolongation, clock
        self.terms = [term for term in terms if term.role in LINEAR and term.reads.varies]
        self._frozen: dict[tuple[Any, ...], FrozenTerms] = {}
        self._patterns: dict[tuple[Any, Any], Pattern] = {}

    def pattern(self, row: str, column: str) -> Pattern:
        """Return the pattern of a block. Blocks between the same two spaces share it."""
        spaces = self.prolongation.fine.spaces
        if (key := (spaces[row], spaces[column])) not in self._patterns:
            self._patterns[key] = Pattern(self.prolongation, row, column)
        return self._patterns[key]

    def read_unknowns(self, *roles: str) -> bool:
        """Say whether the coefficients of some roles depend on the unknowns."""
        return any(term.reads.unknowns for term in self.terms if term.role in roles)

    def frozen(self, part: Part) -> Iterator[FrozenTerms]:
        """Yield the varying terms of a part. Parts that cannot differ get the same ones."""
        for unknown in self.symbols.layout.names:
            if terms := [t for t in self.terms if (t.role, t.unknown) == (part.role, unknown)]:
                reads = Reads.union(term.reads for term in terms)
                time, state = reads.t and (part.after, part.inwards), reads.unknowns and part.at
                if (key := (part.role, unknown, time, state)) not in self._frozen:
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
