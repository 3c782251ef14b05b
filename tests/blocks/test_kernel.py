import os
import platform
import re
import shutil
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI

import spdefenics as spde
from spdefenics.blocks import compiler, kernel, kernel_source
from spdefenics.blocks.block import new_block
from spdefenics.blocks.compiler import compile_form
from spdefenics.blocks.shared_sums import with_shared_sums
from spdefenics.fem.space import Space

MESHES = Path(__file__).parents[1] / "domain" / "meshes"


def both_ways(space, make_form, values=None):
    """Return a form's vector for 8 samples from the block kernel, and from DOLFINx."""
    u, block, out = fem.Function(space.V), new_block(space.dofs, 8), new_block(space.dofs, 8)
    block[:] = np.random.default_rng(0).uniform(-1, 1, block.shape) if values is None else values
    out[:] = np.nan
    form = make_form(u, ufl.TestFunction(space.V), ufl.SpatialCoordinate(space.mesh))
    for operation in kernel.assembler(form, {u: block}, out):
        operation()
    compiled, plain = compile_form(form), []
    for column in block.T:
        u.x.array[:] = column
        plain.append(fem.assemble_vector(compiled).array.copy())
    return out, np.transpose(plain)


def every_function(u, v, x):
    positive = ufl.max_value(u, 0)
    terms = [
        *(f(u / 2) for f in (ufl.sin, ufl.cos, ufl.tan, ufl.asin, ufl.acos, ufl.atan, ufl.erf)),
        *(f(u) for f in (ufl.sinh, ufl.cosh, ufl.tanh, ufl.exp, ufl.sign)),
        *(positive**p for p in (0.25, 0.5, 0.75, 1.3, 2.5)),
        *((2 + u) ** p for p in (-3, -0.5, -1.25, -1.7, 7, 15.75, 17, u)),
        u**3 + 2**u + ufl.exp(-1000 * u**2) + ufl.atan2(u, x[0] + 1) + ufl.min_value(u, x[0]),
        ufl.conditional(ufl.And(u > 0, ufl.Not(x[0] > 0.5)), ufl.ln(u), ufl.grad(u)[0]),
    ]
    return sum(term / (1 + abs(term)) for term in terms) * v * ufl.dx(degree=2)


def test_every_function_equals_dolfinx():
    fast, plain = both_ways(Space(spde.Domain.interval(40), 1), every_function)
    np.testing.assert_allclose(fast, plain, atol=1e-14, rtol=1e-13)


def test_exp_is_right_to_rounding_from_underflow_to_overflow():
    space = Space(spde.Domain.interval(511), 1, lumped=True)
    u, block, out = fem.Function(space.V), new_block(512, 8), new_block(512, 8)
    edges = [0, 1e-300, -1e-17, -700, 709.78, 709.79, 1e300, np.inf, np.nan, -1e300, -np.inf]
    block.flat = np.random.default_rng(0).uniform(-1, 1, block.size) ** 3 * 700
    block.flat[: len(edges)] = edges
    form = ufl.exp(u) * ufl.TestFunction(space.V) * space.at_nodes(space.dx())
    for operation in kernel.assembler(form, {u: block}, out):
        operation()
    found = out.copy()
    with np.errstate(over="ignore"):
        expected, block[:] = np.exp(block), 0
    for operation in kernel.assembler(form, {u: block}, out):
        operation()
    np.testing.assert_allclose(found, expected * out, rtol=7e-16)


@pytest.mark.parametrize("domain", [lambda: spde.Domain.disk(0.5), lambda: spde.Domain.ball(0.8)])
def test_shared_sums_replace_the_products_and_equal_dolfinx(monkeypatch, tmp_path, domain):
    space, written = Space(domain(), 1), []
    wind = fem.Function(fem.functionspace(space.mesh, ("P", 1, (space.domain.dim,))))
    wind.x.array[:] = np.random.default_rng(1).standard_normal(wind.x.array.size)

    def form(u, v, x):
        flux = ufl.dot(u**2 * wind + ufl.grad(u), ufl.grad(v))
        return (ufl.sin(3 * u + x[0]) * v + flux) * space.dx() + u**3 * v * space.dx(degree=4)

    def watched(text):
        written.append(with_shared_sums(text))
        return written[-1]

    monkeypatch.setattr(compiler, "cache_folder", lambda name: tmp_path)
    monkeypatch.setattr(kernel_source, "with_shared_sums", watched)
    fast, plain = both_ways(space, form)
    np.testing.assert_allclose(fast, plain, atol=1e-13 * abs(plain).max())
    # FFCx may come to write these lines otherwise, which would only lose the speed.
    assert "if (iq == " in written[0] and re.search(r"w\d = \S+ \* \(w\[", written[0])


@pytest.mark.parametrize("compiler_command", ["cc", "clang"])
def test_another_cpu_or_compiler_gives_the_same_paths(monkeypatch, mpirun, compiler_command):
    if not shutil.which(compiler_command):
        pytest.skip(f"{compiler_command} is not installed")
    script = """
import sys, spdefenics as spde
from spdefenics.blocks import compiler
compiler._TUNINGS = (sys.argv[1:],)
compiler._processor = lambda: repr(sys.argv)
problem = spde.Problem(spde.Domain.square(6), g="exp(-u^2)", noise=spde.SpectralNoise(r=1))
print(*spde.simulate(problem, steps=4, samples=32).data["variance"].values.ravel())
"""
    with open("/proc/cpuinfo") as listing:
        has_avx2 = " avx2 " in listing.read()
    flags = [["-march=native"], [], *([["-mavx2", "-mfma"]] if has_avx2 else [])]
    runs = [mpirun(0, "-c", script, *each, env={"CC": compiler_command}) for each in flags]
    assert [run.returncode for run in runs] == [0] * len(runs), runs[0].stderr
    native, *others = (np.array(run.stdout.split(), float) for run in runs)
    assert native.max() > 0
    for other in others:
        np.testing.assert_allclose(other, native, rtol=1e-12)


@pytest.mark.parametrize(
    "hides",
    [
        lambda u: ufl.max_value(ufl.sqrt(u), 0) + 0.0,
        lambda u: ufl.exp(-ufl.min_value(1, u**1.3)),
        lambda u: ufl.ln(u),
        lambda u: u**0.75,
    ],
)
def test_a_nan_is_not_hidden(hides):
    space = Space(spde.Domain.interval(3), 1)
    values = np.where(np.arange(8) == 5, -1.0, 1.0)
    fast, _ = both_ways(space, lambda u, v, x: hides(u) * v * space.dx(), values)
    assert np.array_equal(np.isnan(fast).all(axis=0), values < 0)


@pytest.mark.parametrize(
    ("domain", "element"),
    [
        (lambda: spde.Domain.disk(0.4), ("BDM", 2)),
        (lambda: spde.Domain.ball(0.7), ("RT", 1)),
        (lambda: spde.Domain.ball(0.7), ("N1curl", 2)),
        (lambda: spde.Domain(MESHES / "hexes.msh"), ("RT", 2)),
    ],
)
def test_data_whose_dofs_depend_on_orientation_equals_dolfinx(domain, element):
    space = Space(domain(), 1)
    velocity = fem.Function(fem.functionspace(space.mesh, element))
    velocity.x.array[:] = np.random.default_rng(1).standard_normal(velocity.x.array.size)
    normal, wall = ufl.FacetNormal(space.mesh), space.ds(space.domain.exterior_facets)

    def form(u, v, x):
        inside = ufl.dot(velocity, ufl.grad(u)) * v * space.dx()
        return inside + ufl.dot(velocity, normal) * u * v * wall

    fast, plain = both_ways(space, form)
    np.testing.assert_allclose(fast, plain, atol=1e-13 * abs(plain).max())


def test_rows_that_no_cell_touches_are_cleared():
    space = Space(spde.Domain.interval(400), 1)
    few = space.dx(np.array([300, 7, 150], np.int32))
    fast, _ = both_ways(space, lambda u, v, x: u * v * few, 1)
    assert np.count_nonzero(fast) == 6 * 8 and fast.sum() == pytest.approx(8 * 3 / 400)


def test_data_in_hdiv_is_the_field_that_it_interpolates():
    space = Space(spde.Domain.square(3), 1)
    velocity = fem.Function(fem.functionspace(space.mesh, ("RT", 2)))
    velocity.interpolate(lambda x: np.array([x[1], 2 * x[0]]))
    found, _ = both_ways(space, lambda u, v, x: ufl.dot(velocity, ufl.grad(u)) * v * space.dx())
    _, expected = both_ways(
        space, lambda u, v, x: (x[1] * u.dx(0) + 2 * x[0] * u.dx(1)) * v * space.dx()
    )
    np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names Intel's processors")
def test_the_processor_that_cc_names_is_built_for_and_cached_apart(monkeypatch):
    source = "#ifndef __AVX__\n#define __AVX__ 0\n#endif\nint has_avx(void) { return __AVX__; }"
    for processor, has_avx in (("haswell", 1), ("nehalem", 0)):
        monkeypatch.setenv("CC", f"cc -march={processor}")
        assert compiler.load_library(source, lambda: source).has_avx() == has_avx


def test_the_level_that_cc_names_wins(monkeypatch):
    source = "int on(void) {\n#ifdef __OPTIMIZE__\nreturn 1;\n#endif\nreturn 0; }"
    for command, is_optimised in (("cc", 1), ("cc -O0", 0)):
        monkeypatch.setenv("CC", command)
        assert compiler.load_library(source, lambda: source).on() == is_optimised


@pytest.mark.parametrize(
    ("read", "plain", "commented", "changed"),
    [
        (compiler.source_text, "int n;", "/* A\n count. */\nint n; /* Any. */", "int m;"),
        (kernel_source._without_comments, "n = 1", '"""Text."""\n# One\nn = 1  # Any', "n = 2"),
    ],
)
def test_a_comment_changes_no_key(tmp_path, read, plain, commented, changed):
    keys = []
    for text in (plain, commented, changed):
        (tmp_path / "source").write_text(text)
        keys.append(read(tmp_path / "source"))
    assert keys[0] == keys[1] != keys[2]


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setitem(os.environ, "CC", "no-such-compiler")
    with pytest.raises(spde.ComputationError, match=r"no-such-compiler.*PATH"):
        compiler.load_library("unbuilt", lambda: "int one(void) { return 1; }")


@pytest.mark.parametrize(
    ("cell", "degree", "periodic"),
    [("triangle", 1, False), ("triangle", 1, True), ("quadrilateral", 2, False)],
)
def test_a_lumped_load_and_its_matrix_agree_where_a_coefficient_jumps(cell, degree, periodic):
    """Here m jumps at a row of nodes, and on a torus at its seam too."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 10, 10, dolfinx.mesh.CellType[cell])
    space = Space(spde.Domain(mesh, periodic=periodic), degree, lumped=True)
    dx = space.lumpable(space.dx())
    found, plain = both_ways(space, lambda u, v, x: ufl.conditional(x[0] < 0.5, 1, 4) * u * v * dx)
    np.testing.assert_allclose(found, plain, atol=1e-14)
