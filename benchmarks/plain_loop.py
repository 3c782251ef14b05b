"""The loop of baseline.py for any problem: one sample at a time, with plain DOLFINx and PETSc.

It takes its UFL forms and its noise basis from spdefenics, so both sides do the same mathematics.
"""

import numpy as np
import ufl
from baseline import SOLVERS, fastest
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.factor import is_symmetric, to_petsc
from spdefenics.fem.forms import forms_by_unknown
from spdefenics.fem.space import polynomial_degree
from spdefenics.observers.kinds import parse_observables
from spdefenics.observers.spatial import PointValue, SpatialIntegral
from spdefenics.planning.plan import Plan
from spdefenics.planning.setup import Setup
from spdefenics.stepping.step_terms import StepTerms


def plain_step(problem, steps, observe=None, **run):
    """Return a function that steps one sample, with the fastest of PETSc's direct solvers."""
    setup = Setup(problem, {"steps": steps, **run})
    settings, k = setup.settings, problem.T / steps
    resolution = setup.resolver.resolve(settings.refine, setup.grid, Plan([8], True, True, 0))
    space, rng = resolution.space, np.random.default_rng(0)
    stepped, unknowns = StepTerms(problem, settings, resolution, {}, None), []
    s, terms = stepped.symbols, stepped.of_equation()
    s.dW = {name: fem.Function(space.V) for name in problem.unknowns}
    for name, forms in forms_by_unknown(problem, space).items():
        load, left = euler_forms(terms, s, name, k)
        keep = sparse.diags_array(np.isin(np.arange(space.dofs), forms.free).astype(float))
        matrix = keep @ space.matrix(left) @ keep
        matrix = sparse.csr_array(matrix + sparse.eye_array(space.dofs) - keep)
        fixed = np.setdiff1d(np.arange(space.dofs), forms.free)
        vector = petsc.create_vector(space.V)
        unknowns.append((name, fem.form(load), vector, fixed, matrix))
    readings = [_reading(s, each) for each in parse_observables(problem, observe).values()]

    def step_with(factor, package):
        solvers = []
        for *_, matrix in unknowns:
            ksp = PETSc.KSP().create(PETSc.COMM_SELF)
            ksp.setOperators(to_petsc(matrix))
            ksp.setType("preonly")
            ksp.getPC().setType(factor if is_symmetric(matrix) else "lu")
            ksp.getPC().setFactorSolverType(package if is_symmetric(matrix) else "petsc")
            solvers.append(ksp)

        def step():
            for name, load, vector, fixed, _ in unknowns:
                if field := resolution.fields.get(name):
                    normals = np.sqrt(k) * rng.standard_normal(field.size)
                    np.matmul(field.basis, normals, out=s.dW[name].x.array)
                vector.zeroEntries()
                petsc.assemble_vector(vector, load)
                vector.array_w[fixed] = 0
            for (name, _, vector, *_), ksp in zip(unknowns, solvers, strict=True):
                ksp.solve(vector, s.u[name].x.petsc_vec)
            for read in readings:
                read()

        return step

    return fastest(step_with(*solver) for solver in SOLVERS)


def euler_forms(terms, s, name, k):
    """Return the two sides of an unknown's Euler step, each as one fused form."""
    own = [term for term in terms if term.unknown == name]

    def total(w, **factors):
        forms = [factors[term.role] * s.form(term) for term in own if term.role in factors]
        return ufl.replace(
            ufl.Form([i for form in forms for i in form.integrals()]), {s.w[name]: w}
        )

    return (
        total(s.u[name], mass=1, drift=k, correction=k, noise=1),
        total(ufl.TrialFunction(s.space.V), mass=1, stiffness=k, transport=k),
    )


def _reading(symbols, observable):
    space, u = symbols.space, symbols.u["u"].x.array
    if isinstance(observable, SpatialIntegral):
        integrand = symbols(observable.integrand)
        form = fem.form(integrand * space.dx(degree=min(max(polynomial_degree(integrand), 2), 4)))
        return lambda: fem.assemble_scalar(form)
    if isinstance(observable, PointValue):
        row = space.interpolation(np.array([observable.point]))
        weights, dofs = row.data, row.indices
        return lambda: weights @ u[dofs]
    return u.max if observable.sign > 0 else u.min
