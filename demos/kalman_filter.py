"""An ensemble Kalman filter finds a stirred field from nine sensors. See docs/gallery.md.

./run mpirun -n 2 python demos/kalman_filter.py [members [cells]]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import spdefenics as spde

OUT = Path("results/kalman_filter")
SENSORS = np.array([[x, y] for x in (0.15, 0.5, 0.8) for y in (0.15, 0.5, 0.8)])
SENSOR_ERROR = 0.1
CYCLES, STEPS = 40, 5  # steps between two readings


def analysis(states, predicted, readings, rng):
    """Return the updated states[member, dof]. Each member sees its own disturbed readings."""
    spread, predicted_spread = states - states.mean(axis=0), predicted - predicted.mean(axis=0)
    degrees = len(states) - 1
    covariance = predicted_spread.T @ predicted_spread / degrees
    covariance += SENSOR_ERROR**2 * np.eye(len(SENSORS))
    gain = np.linalg.solve(covariance, predicted_spread.T @ spread / degrees)
    return states + (readings + rng.normal(0, SENSOR_ERROR, predicted.shape) - predicted) @ gain


def draw(points, fields, history):
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    *maps, curves = figure.subplots(1, 3, width_ratios=[1, 1, 1.4])
    levels = np.linspace(np.min([*fields.values()]), np.max([*fields.values()]), 31)
    for axes, (title, field) in zip(maps, fields.items(), strict=True):
        axes.tricontourf(*points.T, field, levels, cmap="RdBu_r")
        axes.plot(*SENSORS.T, "k+")
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    t, error, spread, unfiltered = history.T
    curves.semilogy(t, unfiltered, color="0.5", label="error with no readings")
    curves.semilogy(t, error, color="#0072B2", label="the filter's error")
    curves.semilogy(t, spread, "--", color="#0072B2", label="its members' spread")
    curves.set(xlabel="$t$", ylabel="root mean square")
    curves.legend(frameon=False)
    figure.savefig(OUT / "error.png", dpi=150)


def main(members=64, cells=40):
    smooth = spde.SpectralNoise(r=4, shift=60, operator="laplacian", modes="all")
    size = np.sqrt(12 * np.pi * 60**3)  # gives that noise the variance 1
    problem = spde.Problem(
        spde.Domain.square(cells, periodic=True),
        a=0.3 / cells,
        b=["0.25*sin(2*pi*y)", "0.25*cos(2*pi*x)"],
        g=0.1 * size,
        noise=smooth,
        u0=lambda xi: size * xi,
        initial_noise=smooth,
        T=4,
    )
    truth = spde.Ensemble(problem, steps=CYCLES * STEPS, samples=1, seed=1)
    ensemble = spde.Ensemble(problem, steps=CYCLES * STEPS, samples=members, seed=2)
    rng, history = np.random.default_rng(3), []  # every rank draws the same numbers

    def compare():
        states, (exact,) = ensemble.gather("u"), truth.gather("u")
        # With no readings, the best guess is the model's mean, which is 0.
        squares = (states.mean(axis=0) - exact) ** 2, states.var(axis=0, ddof=1), exact**2
        history.append([ensemble.t, *np.sqrt(np.mean(squares, axis=1))])
        return {"the truth": exact, "the filter's mean": states.mean(axis=0)}

    fields = compare()
    for _ in range(CYCLES):
        truth.advance(STEPS)
        ensemble.advance(STEPS)
        readings = truth.gather(truth.at(SENSORS))[0] + rng.normal(0, SENSOR_ERROR, len(SENSORS))
        states, predicted = ensemble.gather("u"), ensemble.gather(ensemble.at(SENSORS))
        ensemble["u"] = analysis(states, predicted, readings, rng)[ensemble.indices]
        fields = compare()

    history = np.array(history)
    first, (_, error, spread, unfiltered) = history[0, 1], history[CYCLES // 2 :].mean(axis=0)
    if MPI.COMM_WORLD.rank == 0:
        print(f"The error falls from {first:.3f} to {error:.3f}, and the spread to {spread:.3f}.")
        print(f"With no readings it would be {unfiltered:.3f}.")
        OUT.mkdir(parents=True, exist_ok=True)
        np.savetxt(OUT / "error.csv", history, delimiter=",", header="t,error,spread,unfiltered")
        draw(ensemble.coordinates, fields, history)
    assert error < first / 4 and error < unfiltered / 2, "the filter has lost the truth"


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
