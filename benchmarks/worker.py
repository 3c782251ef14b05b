"""One measurement in a process of its own: `worker.py NAME ARGUMENTS_AS_JSON` prints JSON."""

import json
import resource
import sys
import time
import warnings
from functools import partial

import cases
import numpy as np
from harness import best_in_turn

import spdefenics as spde
from spdefenics.runtime.parallel import IS_ROOT, WORLD
from spdefenics.sampling.sampler import Sampler

warnings.simplefilter("ignore", spde.StudyWarning)
_TIMED_STEPS = 256  # from which plain Monte Carlo's cost is extrapolated


def timed(study, *arguments, **options):
    """Run a study. Return its result, and the CPU and wall seconds in all and in sampling."""
    extend, sampling = Sampler.extend, np.zeros(2)

    def clocks():
        return np.array([time.process_time(), time.perf_counter()])

    def watched(*arguments, **options):
        WORLD.Barrier()
        began = clocks()
        tally = extend(*arguments, **options)
        sampling[:] += clocks() - began
        return tally

    if study is spde.simulate:
        options["budget"] = False  # the peers measure no error
    Sampler.extend, began = staticmethod(watched), clocks()
    result = study(*arguments, **options)
    Sampler.extend = staticmethod(extend)
    names = ("cpu", "wall", "sampling_cpu", "sampling_wall")
    return result, dict(zip(names, [*(clocks() - began), *sampling], strict=True))


def step_cost(problem, steps, samples, scheme="euler", **options):
    """Return the CPU µs for a sample and step of `simulate`, with its statistics and checks.

    The plain loops take Euler's step. For the default method, pass scheme="auto".
    """
    options |= {"steps": steps, "samples": samples, "scheme": scheme}
    times = timed(spde.simulate, problem, **options)[1]
    return 1e6 * times["sampling_cpu"] / (steps * samples)


def simulate(name, steps, samples, rounds=1, **options):
    """Time `spde.simulate` on a case, and find its peak memory in the first of some rounds."""
    began = time.perf_counter()
    problem, run = cases.case(name, steps)
    meshing = time.perf_counter() - began
    study = partial(timed, spde.simulate, problem, steps=steps, samples=samples, **run | options)
    result, times = study()
    peak = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, max)
    for _ in range(rounds - 1):
        times["sampling_cpu"] = min(times["sampling_cpu"], study()[1]["sampling_cpu"])
    summary = result.summary()
    return times | {
        "setup": meshing + times["wall"] - times["sampling_wall"],
        "microseconds": 1e6 * times["sampling_cpu"] / (steps * samples),
        "gigabytes": peak * 1024 / 1e9,
        "dofs": summary["dofs"],
        "solver": summary["solver"],
    }


def beside_plain(name, steps, samples, lumped=False, rounds=3):
    """Return the CPU µs for a sample and step of the plain loop, of `simulate`, and if asked for,
    of that with a lumped mass. They run in turn."""
    from baseline import langmuir_step, microseconds
    from plain_loop import plain_step

    problem, run = cases.case(name, steps)
    size = cases.baseline_size(name)
    step = langmuir_step(*size) if size else plain_step(problem, steps, **run)
    ways = [{}, {"lumped": True}][: 1 + lumped]
    ours = (partial(step_cost, problem, steps, samples, **run | each) for each in ways)
    return best_in_turn(partial(microseconds, step, rounds=2), *ours, rounds=rounds)


def beside_ensemble(name, steps, samples):
    """Return the same of `simulate`, and of `Ensemble` with the state read and set after every
    ten steps."""
    problem = cases.case(name, steps)[0]

    def by_hand():
        ensemble = spde.Ensemble(problem, steps=steps, samples=samples, scheme="euler")
        began = time.process_time()
        for _ in range(steps // 10):
            ensemble.advance(10)
            ensemble["u"] = ensemble["u"]
        return 1e6 * (time.process_time() - began) / (steps * samples)

    return best_in_turn(partial(step_cost, problem, steps, samples), by_hand, rounds=4)


def beside_direct(name, steps, samples, ways, rounds=2):
    """Return the same of `simulate` with the direct solver, and with each of some PETSc options."""
    problem = cases.case(name, steps)[0]
    costs = (partial(step_cost, problem, steps, samples, petsc_options=x) for x in [{}, *ways])
    return best_in_turn(*costs, rounds=rounds)


def node_memory(name, shared):
    """Return the factorisations for a step, the MB that they leave behind, and the MB in use after
    the step. Each is summed over the ranks, and a page that several map counts once."""
    import ctypes

    import psutil

    from spdefenics.blocks.block import new_block
    from spdefenics.solvers import direct

    def megabytes():
        ctypes.CDLL(None).malloc_trim(0)
        WORLD.Barrier()
        return WORLD.allreduce(psutil.Process().memory_full_info().pss) / 1e6

    def counted(equations):
        made.append(WORLD.rank)
        return factored(equations)

    def watched(solver, equations):
        before = megabytes()
        create(solver, equations)
        block = new_block(equations.matrix.shape[0], 8)
        solver.bind(block, block)(8)  # a page counts once it has been read
        del block
        sizes.append(megabytes() - before)

    made, sizes, factored, create = [], [], direct._factored, direct.DirectSolver.__init__
    direct._factored, direct.DirectSolver.__init__ = counted, watched
    direct.FEWEST_SHARED = direct.FEWEST_SHARED if shared else np.inf
    ensemble = spde.Ensemble(
        cases.case(name, 1)[0], steps=1, samples=8 * WORLD.size, scheme="euler"
    )
    ensemble.advance(1)
    return len(WORLD.allreduce(made)) / len(sizes), sizes[-1], megabytes()


def foreseen(name, steps, samples, **options):
    """Return the gigabytes that the planner expects `simulate` to take."""
    from spdefenics.planning.setup import Setup
    from spdefenics.studies.methods import recording

    setup = Setup(cases.case(name, steps)[0], {"steps": steps, "samples": samples, **options})
    return setup.plan(recording.needs(setup, recording.layout(setup, ""), samples)).needed / 1e9


def parts(name, width):
    """Time each part of a step alone. Return µs, flops and bytes, each per sample."""
    from baseline import microseconds
    from plain_loop import euler_forms

    from spdefenics.blocks.block import new_block, product
    from spdefenics.blocks.factor import Factor, ordered
    from spdefenics.blocks.kernel import assembler
    from spdefenics.fem.forms import Forms
    from spdefenics.fem.symbols import Symbols
    from spdefenics.noise.streams import Philox
    from spdefenics.planning.plan import Plan
    from spdefenics.planning.setup import Setup

    problem, _ = cases.case(name, 1)
    setup = Setup(problem, {"steps": 1, "scheme": "euler"})
    at = setup.resolver.resolve(0, setup.grid, Plan([width], True, True, 0))
    space, basis, symbols = at.space, at.fields["u"].basis, Symbols(problem, at.space)
    forms, (known, left) = (
        Forms(problem.equations["u"], symbols),
        euler_forms(problem.terms, symbols, "u", cases.STEP),
    )
    stream = Philox((0,), basis.shape[1], width)
    u, dW, rhs = (new_block(space.dofs, width) for _ in range(3))
    load = assembler(known, {symbols.u["u"]: u, symbols.dW["u"]: dW}, rhs)
    matrix = space.matrix(left)
    factor = Factor(matrix, ordered(matrix, forms.free, space.domain.dim))
    # One quadrature point of a P1 simplex: two interpolations, the test functions, and f and g.
    point_flops, block = 3 + 3 + 4 + 14, 8 * space.dofs
    work = {
        "normals": (lambda: stream.draw(1, scale=cases.STEP**0.5), None, 8 * basis.shape[1]),
        "noise": (
            product(basis, stream.normals, dW),
            2 * basis.shape[1] * len(forms.free),
            block + 8 * basis.size / width,
        ),
        "load": (lambda: [each() for each in load], point_flops * space.dofmap.size, 5 * block),
        "solve": (
            factor.sweep(rhs, u),
            2 * factor.multiplications,
            4 * block + 9 * factor.multiplications / width,
        ),
    }
    return {
        part: (microseconds(run, seconds=0.1) / width, *rest) for part, (run, *rest) in work.items()
    }


def machine():
    """Return one core's GEMM rate in GFLOP/s and its rate of copying in GB/s, reads and writes."""
    from baseline import microseconds

    square, large = np.ones((1536, 1536)), np.ones((2, 2**25))
    return {
        "gemm": 2 * 1536**3 / microseconds(lambda: square @ square) / 1e3,
        "bandwidth": large.nbytes / microseconds(lambda: np.add(large[0], 1, out=large[1])) / 1e3,
    }


def langmuir(dim, cells, modes, r, steps, samples, **options):
    """Return the CPU seconds of one sample to T = 1."""
    problem = cases.langmuir(dim, cells, modes, steps=steps, r=r, T=1)
    return (
        timed(spde.simulate, problem, steps=steps, samples=samples, **options)[1]["sampling_cpu"]
        / samples
    )


def _timed_estimate(tolerance):
    """Time `estimate` on a 2D Langmuir problem, after a first run has filled the caches."""
    problem = cases.langmuir(2, 4, "all", steps=1, r=2, T=0.1, g="10*(1 - u^2)/(1 + u^2)")
    run = {"observe": {"energy": "u^2"}, "seed": 1, "scheme": "euler"}
    study = partial(spde.estimate, problem, steps=8, quantity="energy", tolerance=tolerance, **run)
    study()
    return problem, run, *timed(study)


def levels(tolerance):
    """Return what `estimate` finds, its wall seconds, and each rank's CPU seconds."""
    *_, result, times = _timed_estimate(tolerance)
    return {
        "value": result.value,
        "samples": ", ".join(map(str, result.data["level_samples"].values)),
        "wall": times["wall"],
        "cpu": WORLD.allgather(times["cpu"]),
    }


def multilevel(tolerance):
    """Time `estimate`, and plain Monte Carlo on its finest level."""
    problem, run, result, times = _timed_estimate(tolerance)
    finest = result.data.isel(level=-1)
    refine, samples = int(finest["level"]), 32
    single = timed(
        spde.simulate,
        problem,
        refine=refine,
        steps=_TIMED_STEPS,
        samples=samples,
        **run,
    )
    step = single[1]["sampling_cpu"] / (samples * _TIMED_STEPS)
    # The level below has more samples from which to tell the quantity's variance.
    needed = float(result.data["level_fine_variance"][:-1][-1]) / result.stderr**2
    return {
        "value": result.value,
        "error": float(np.hypot(result.stderr, result.bias)),
        "levels": refine + 1,
        "cpu": times["cpu"],
        "plain_samples": needed,
        "plain_cpu": needed * int(finest["level_steps"]) * step,
    }


if __name__ == "__main__":
    found = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if IS_ROOT:
        print(json.dumps(found))
