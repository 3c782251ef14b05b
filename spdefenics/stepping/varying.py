"""The linear terms that depend on t, on the unknowns or on the sample.

Nothing tells them when to assemble again. They compare what they read with what it was last time,
so a new block, a resumed run and a state that was set from outside all need no care.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, Watch
from spdefenics.blocks.kernel import own_blocks
from spdefenics.blocks.panels import Matrices
from spdefenics.fem.admissible import Inspection, Lanes, among
from spdefenics.fem.entries import Pattern
from spdefenics.fem.matrices import Assembled, bilinear_forms, is_symmetric_term
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.diffusion import Diffusion
from spdefenics.fem.terms.term import LINEAR, Term
from spdefenics.solvers.solver import Inadmissible, SolveFailed
from spdefenics.stepping.algebra import Part, State

# Of T. A time that is moved this far into its step is on the step's own side of a switch at its
# end, and does not round to beyond T.
_INWARDS = 1e-14


class Piece(NamedTuple):
    """Some terms' matrices, in the rows of one unknown and the columns of one."""

    row: int
    column: int
    matrices: Matrices
    symmetric: bool
    vanishing: NDArray[np.bool_]  # marks entries that are always 0


class Frozen:
    """One unknown's varying terms of one role, with their coefficients at one time and state."""

    def __init__(self, owner: "VaryingTerms", terms: Sequence[Term], part: Part) -> None:
        self._s = s = owner.new_stage()
        self._owner, self._keys = owner, " or ".join(dict.fromkeys(term.key for term in terms))
        self._after = part.after + np.sign(s.k.value / 2 - part.after) * _INWARDS * s.problem.T
        self.version, self._inspected = 0, (0, b"")

        forms = {place: form for place, (form, _) in bilinear_forms(terms, s).items()}
        read = {each for form in forms.values() for each in _terminals(form)}
        blocks = {key: each for form in forms.values() for key, each in own_blocks(form).items()}
        inputs, self._operations = [*blocks.values(), *[s.t.value] * (s.t in read)], []
        for name in (name for name, u in s.u.items() if u in read):
            assert part.at is not None
            blocks[s.u[name]], prolonging = owner.on_host(part.at[name])
            inputs.append(part.at[name])
            self._operations += prolonging
        self._tables = [each.refresh for each in read if hasattr(each, "refresh")]
        self._inputs, width = Watch(inputs), next((each.shape[1] for each in blocks.values()), 1)

        self.pieces: list[Piece] = []
        symmetric = all(is_symmetric_term(term, s) for term in terms)
        is_isotropic = all(isinstance(x, Diffusion) and not s(x.piece.a).ufl_shape for x in terms)
        vanishing = owner.pattern.right_angles & is_isotropic
        for (row, column, sees_constants), form in forms.items():
            matrices, filling = owner.pattern.assembler(form, blocks, width, sees_constants)
            self.pieces.append(Piece(row, column, matrices, symmetric, vanishing))
            self._operations += filling
        # Between the switches of a schedule t moves on, but the factors can stay.
        self._entries = Watch([p.matrices.entries for p in self.pieces]) if width == 1 else None
        stated = [(term.key, term.requirement(s)) for term in terms if hasattr(term, "requirement")]
        self._inspections = [(k, Inspection(r, s.space, blocks, width)) for k, r in stated if r]

    def refresh(self) -> None:
        """Assemble the matrices, unless they are still right."""
        self._s.t.value[...] = self._owner.clock + self._after
        for look_up in self._tables:
            look_up()
        if self._inputs.changed():
            for operation in self._operations:
                operation()
            self.version += self._entries is None or self._entries.changed()

    def inspect(self, used: Lanes) -> None:
        """After `refresh`, refuse coefficients that one of the samples `used` cannot go on with."""
        if self._inspected == (self.version, used.tobytes()):
            return
        for matrices in (piece.matrices for piece in self.pieces):
            if np.isfinite(np.vdot(matrices.entries, matrices.entries)):  # the quickest look
                continue
            finite = np.isfinite(matrices.entries)
            if (failed := among(~finite.all(axis=0), used)).any():
                lane = int(failed.argmax())
                dof = matrices.places.indices[finite[:, 0 if matrices.shared else lane].argmin()]
                if (prolong := self._owner.prolong) is not None:
                    dof = prolong[:, [dof]].argmax()
                where = _near(self._s.space.coordinates[dof])
                # A sample that blows up takes its coefficients along, and may be censored.
                raise (Inadmissible if matrices.shared else SolveFailed)(
                    lane,
                    advice=f"{self._keys} is not finite {where}. Look for a division by zero, an "
                    "overflow, or a root or logarithm of a negative number.",
                )
        for key, inspection in self._inspections:
            if found := inspection(used):
                (lane, point), needed = found, inspection.requirement
                advice = f"{key} {needed.fault} {_near(point)}. {needed.remedy}"
                raise Inadmissible(lane, advice=advice)
        self._inspected = self.version, used.tobytes()


@dataclass(frozen=True)
class Linear:
    """A sum of linear terms: a constant matrix, and those that vary, each with its factor.

    It acts on the unknowns with the numbers `columns`, or on all.
    """

    constant: Assembled
    varying: Mapping[Frozen, float]
    columns: Sequence[int] | None = None

    def within(self, columns: Sequence[int], dofs: int) -> "Linear":
        """Return its part that acts on some unknowns."""
        kept = 1.0 * np.isin(np.arange(len(self.constant.row_sums)) // dofs, columns)
        matrix = sparse.csr_array(self.constant.matrix @ sparse.diags_array(kept))
        return Linear(Assembled(matrix, self.constant.row_sums), self.varying, columns)

    def pieces(self) -> list[tuple[float, Piece]]:
        """Return the matrices that vary, with their factors."""
        return [
            (factor, piece)
            for frozen, factor in self.varying.items()
            for piece in frozen.pieces
            if self.columns is None or piece.column in self.columns
        ]


class VaryingTerms:
    """Those of `terms` that vary. The other arguments are those of their `Loads`."""

    def __init__(
        self,
        terms: Sequence[Term],
        symbols: Symbols,
        prolong: sparse.csr_array | None,
        clock: Array,
        on_host: Callable[[Array], tuple[Array, list[Operation]]],
    ) -> None:
        self._symbols, self.prolong = symbols, prolong
        self.clock, self.on_host = clock, on_host
        self.terms: list[Term] = []
        self._uses: dict[tuple[str, str], set[str]] = {}  # by role and unknown
        self._frozen: dict[tuple[Any, ...], Frozen] = {}
        s = self.new_stage()
        for term in terms:
            if term.role in LINEAR and (uses := _uses(term, s)):
                self.terms.append(term)
                self._uses.setdefault((term.role, term.unknown), set()).update(uses)

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self._symbols.space, self.prolong)

    def new_stage(self) -> Symbols:
        """Return symbols in which a term acts on `w`, and its coefficients read another state."""
        stage = self._symbols.for_stage()
        stage.w = self._symbols.w
        return stage

    def uses(self, *roles: str) -> set[str]:
        """Return which of "t", "unknowns" and "sample" the terms of some roles depend on."""
        return {each for (role, _), own in self._uses.items() if role in roles for each in own}

    def frozen(self, part: Part) -> Iterator[Frozen]:
        """Yield the varying terms of a part. Parts that cannot differ get the same ones."""
        for (role, unknown), uses in self._uses.items():
            if role == part.role:
                key = role, unknown, "t" in uses and part.after, "unknowns" in uses and part.at
                if key not in self._frozen:
                    own = [t for t in self.terms if (t.role, t.unknown) == (role, unknown)]
                    self._frozen[key] = Frozen(self, own, part)
                yield self._frozen[key]

    def factors(self, parts: Sequence[tuple[float, Part]]) -> dict[Frozen, float]:
        """Return the varying terms in a sum of parts, with their factors."""
        found: dict[Frozen, float] = {}
        for factor, part in parts:
            for each in self.frozen(part):
                found[each] = found.get(each, 0.0) + factor
        return found

    def state_read(self, part: Part) -> State | None:
        """Return the state on which a part's coefficients depend, if any."""
        return part.at if "unknowns" in self.uses(part.role) else None

    def inspect(self, used: Lanes) -> None:
        """Refuse inadmissible coefficients in any part that has been bound, as they are now."""
        for each in self._frozen.values():
            each.refresh()
            each.inspect(used)

    def adders(self, factor: float, part: Part, out: State) -> Iterator[Operation]:
        """Bind `out += factor * part`, for its varying terms."""
        assert part.state is not None
        columns, rows = (list(each.by_unknown.values()) for each in (part.state, out))
        for frozen in self.frozen(part):
            yield frozen.refresh
            for piece in frozen.pieces:
                yield piece.matrices.product(factor, columns[piece.column], rows[piece.row])


def _uses(term: Term, s: Symbols) -> set[str]:
    if (form := term.form(s)).empty():
        return set()
    read = _terminals(form)
    found = {
        "t": s.t in read,
        "unknowns": not read.isdisjoint(s.u.values()),
        "sample": bool(own_blocks(form)),
    }
    return {name for name, is_used in found.items() if is_used}


def _terminals(form: Any) -> set[Any]:
    return {*form.coefficients(), *form.constants()}


def _near(point: Array) -> str:
    return f"near ({', '.join(f'{x:.3g}' for x in point)})"
