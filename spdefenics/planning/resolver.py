"""From a problem to resolutions: spaces, checked coefficients and noise fields."""

from collections.abc import Iterable, Mapping
from typing import Any

from spdefenics.domain.domain import Domain
from spdefenics.domain.subdomain import refined_here
from spdefenics.fem.forms import Forms, forms_by_unknown
from spdefenics.fem.space import Space
from spdefenics.fem.survey import Survey, survey
from spdefenics.model.noise import Modes
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.builders import builder_of
from spdefenics.noise.conditional import ConditionalField
from spdefenics.noise.fields import Field
from spdefenics.noise.site import Site
from spdefenics.planning.advice.case import Mesh
from spdefenics.planning.dispersion import rates_of
from spdefenics.planning.plan import Plan, noises, smoothing
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import found_once, together
from spdefenics.stepping.inner_steps import takes_inner_steps
from spdefenics.stepping.resolution import Rates, Resolution
from spdefenics.stepping.scheme import Scheme

type _OnMesh = tuple[Space, Mapping[str, Forms], dict[str, Survey]]


class Resolver:
    """Builds a problem's resolutions. Those on one mesh share its space and its forms.

    Attributes:
        modes: The noises' stated truncations.
        coarsest: The refinement of the first mesh, to whose fields those of finer ones are coupled.
        spaces: By mesh. Problems with equal settings may share these.
        built: Noise fields that are taken as they are, from a problem with the same operator. The
            key is the noise, and whether its solves are direct.
    """

    def __init__(self, problem: Problem, settings: Settings, scheme: Scheme) -> None:
        self.problem, self.settings, self._scheme = problem, settings, scheme
        self.noises = noises(problem)
        self.modes: dict[str, Modes] = {name: noise.modes for name, noise in self.noises.items()}
        self.coarsest = settings.refine
        self.spaces: dict[Domain, Space] = {}
        self.built: dict[tuple[str, bool], Field] = {}
        self._meshes: dict[Domain, _OnMesh] = {}
        self._fields: dict[tuple[Space, str, Modes, bool], Field] = {}
        self._chosen: dict[tuple[Space, str], Modes] = {}
        self._recalled: dict[tuple[int, str], int] = {}  # modes, by the mesh's cells and the noise
        self._recalled_T = problem.T

    def recall(self, record: Mapping[str, Any]) -> None:
        """Where modes are left out, keep those that a stored run of this problem recorded."""
        self._recalled_T = record["T"]
        for name, summary in record["noises"].items():
            self._recalled[record["cells"], name] = summary["modes"]

    def resolve(
        self,
        refine: int,
        grid: TimeGrid,
        plan: Plan,
        *,
        nested: bool = False,
        modes: Mapping[str, Modes] | None = None,
        host: Resolution | None = None,
    ) -> Resolution:
        """Collective. Return a resolution that uses the noise of `host`, or else has its own.

        `modes` replaces the stated truncations, and is lowered to what the mesh holds.
        """
        space, forms, surveys = self._refined(refine, nested)
        fields = (
            host.fields if host else {n: self._field(n, forms, plan, modes) for n in self.noises}
        )
        tau = {
            name: flow.tau
            for name, flow in surveys.items()
            if self.settings.supg and space.layout.any(flow.speed.any())
        }
        options = None if plan.direct else self.settings.petsc_options
        rates = Rates()
        if takes_inner_steps(self.problem, self.settings, self._scheme):
            rates = rates_of(
                Mesh(forms, surveys), fields, host.space if host else space, grid.size(1)
            )
        return Resolution(
            space, host.space if host else space, grid, fields, tau, options, self._scheme, rates
        )

    def choose_modes(
        self, names: Iterable[str], refine: int, plan: Plan, *, nested: bool = False
    ) -> dict[str, Modes]:
        """Collective. Return the modes that `resolve` will keep of noises that leave them out."""
        _, forms, _ = self._refined(refine, nested)
        return {
            name: self._default_modes(name, self._site(name, forms, plan))
            for name in names
            if (name, plan.direct) not in self.built
        }

    def _refined(self, refine: int, nested: bool) -> _OnMesh:
        with together():
            return self.on_mesh(refined_here(self.problem.domain, refine, nested=nested))

    def on_mesh(self, domain: Domain) -> _OnMesh:
        """Return a mesh's space, and each unknown's forms and survey there."""
        if domain not in self._meshes:
            degree, lumped = self.settings.degree, bool(self.settings.lumped)
            space = self.spaces.get(domain) or Space(
                domain, degree, lumped, plain=bool(self.settings.plain)
            )
            self.spaces[domain] = space
            forms = forms_by_unknown(self.problem, space)
            self._meshes[domain] = space, forms, {name: survey(forms[name]) for name in forms}
        return self._meshes[domain]

    def _site(self, name: str, forms: Mapping[str, Forms], plan: Plan) -> Site:
        driver = self.problem.drivers.get(name)
        operator = driver.operator if driver else self.problem.operator
        lent = forms[operator.name]
        lent = lent if lent.equation is operator else Forms(operator, lent.symbols)
        duration = 0.0 if name in self.problem.random else self.problem.T
        domain, direct = self.problem.domain, (plan.direct, plan.direct_eigenproblem)
        base_cells = domain.cells * 2.0 ** (domain.dim * self.coarsest)
        return Site(lent, smoothing(self.problem, name), duration, *direct, base_cells)

    def _field(
        self, name: str, forms: Mapping[str, Forms], plan: Plan, modes: Mapping[str, Modes] | None
    ) -> Field:
        if modes is None and (name, plan.direct) in self.built:
            return self.built[name, plan.direct]
        noise, site = self.noises[name], self._site(name, forms, plan)
        if (count := (modes or self.modes)[name]) is None:
            count = self._default_modes(name, site)
        elif modes is not None and isinstance(count, int):
            count = min(count, builder_of(noise).capacity(site))
        key = site.space, name, count, plan.direct
        field = self._fields.get(key) or builder_of(noise).build(site, count)
        field.drawn_once = name in self.problem.random
        if not isinstance(field, ConditionalField):  # whose root depends on the coarsest mesh
            self._fields[key] = field
        return field

    def _default_modes(self, name: str, site: Site) -> Modes:
        if (site.space, name) not in self._chosen:
            self._chosen[site.space, name] = self._recalled_or_chosen(name, site)
        return self._chosen[site.space, name]

    def _recalled_or_chosen(self, name: str, site: Site) -> Modes:
        noise, builder = self.noises[name], builder_of(self.noises[name])
        if (count := self._recalled.get((site.space.whole_cells, name))) is None:
            return found_once(lambda: builder.choose_modes(site))
        if self._recalled_T != self.problem.T:  # a run that is carried on
            afresh = found_once(lambda: builder.choose_modes(site))
            # Whole clusters of equal eigenvalues are kept, so only a built field has the count.
            if builder.build(site, afresh).report.modes != count:
                raise InputError(
                    f"{noise.key}.modes: it is left out, and one long run to T = "
                    f"{self.problem.T:g} would not choose the {count} modes of the run to T = "
                    f"{self._recalled_T:g}. So that cannot be carried on. State the modes, and "
                    "start afresh with --overwrite (in Python, overwrite=True)."
                )
        is_all = noise.needs_no_basis and count == builder.capacity(site)
        return "all" if is_all else count
