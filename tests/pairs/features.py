"""Features as small edits of one tiny problem, whose balance is known whatever they are.

Nothing leaves the domain unseen, so the integral of m u, with what has flowed out, gains what the
sources and the noise put in. Both are weak, and u stays near 1.
"""

from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np
import pandas as pd
from mpi4py import MPI

import spdefenics as spde

T, STEPS, SAMPLES = 0.25, 4, 512
S, SOURCE, RATE = 0.005, 0.02, 8

SCHEMES = ("euler", "imex-euler", "crank-nicolson", "milstein", "exponential", "midpoint")
NOISES = {
    "spectral": {"r": 2, "shift": 1},
    "all modes": {"r": 2, "shift": 1, "modes": "all"},
    "white": {"r": 0, "modes": "all"},
    "matern": {"kind": "matern", "length": 30, "modes": 1},
    "kernel": {"kind": "kernel", "kernel": "exp(-distance^2/900)", "modes": 1},
    "scalar": {"kind": "scalar"},
    "jumps": {"kind": "poisson", "rate": RATE},
}
RUN = {
    "lumped": {"lumped": True},
    "degree 2": {"degree": 2},
    "supg": {"supg": True},
    "taming": {"taming": True},
    "refine": {"refine": 1},
    "petsc_options": {"petsc_options": {"ksp_type": "gmres", "pc_type": "lu"}},
    "block_width": {"block_width": 64},
    "censor": {"failures": "censor"},
    "keep_final": {"keep_final": True},
    "budget": {"budget": True},
}
OBSERVABLES = (
    *("at", "max", "first_passage", "probability", "map", "time_average"),
    *("spectrum", "correlation", "outflow", "own observer"),
)
STUDIES = ("simulate", "converge", "estimate", "sample", "sweep", "rare", "Ensemble", "check")

# A case has one of each of these. The first is the plainest.
CHOICES = (
    (*STUDIES, "replay"),
    (*NOISES, "no noise"),
    (*SCHEMES, "own scheme", "auto", "chosen"),
    ("line", "triangles", "quads", "tetrahedra", "surface"),
)
OPTIONS = (
    *("pde", "system", "steady", "line without dt", "multiplicative", "stratonovich", "bounds"),
    *("vector noise", "shared noise", "boundary noise", "random number", "random field"),
    *("data", "m", "delta", "a(t)", "a(u)", "reaction", "flow", "dirichlet", "periodic"),
    *RUN,
    *OBSERVABLES,
    *("regions", "blow-up", "resumed", "mpi"),
    "measures",
    *("root", "exchange"),
    "narrow",
    *("crossings", "whole field"),
    "limited flow",
)
# A run is plain unless its method is "chosen", or its stated scheme takes the "measures". A feature
# that calls for one of the measures needs "chosen".
NOT_PLAIN = {"chosen", "measures"}
NEEDS = {
    "steady": {"pde"},
    "line without dt": {"pde"},
    "vector noise": {"pde"},
    "boundary noise": {"pde"},
    "shared noise": {"pde", "system"},
    "stratonovich": {"multiplicative"},
    "bounds": {"multiplicative"},
    "root": {"multiplicative", "chosen"},
    "exchange": {"system", "chosen"},
    "narrow": {"chosen"},
    "crossings": {"chosen"},
    "whole field": {"random field", "chosen"},
    "supg": {"flow"},
    "limited flow": {"flow", "chosen"},
    "blow-up": {"censor"},
    "taming": {"reaction"},
}


def with_needs(features):
    return frozenset(features).union(*(NEEDS.get(each, ()) for each in features))


class OwnEuler:
    def bind(self, s, k):
        rhs, known = s.scratch(), s.mass(s.u) + k * s.drift(s.u) + s.noise(s.u)
        return [s.load(known, rhs), s.solver(s.mass() + k * s.operator(), rhs, s.u)]


class OwnMaximum:
    def bind(self, probe):
        return lambda t: probe.u["u"].max(axis=0)


@dataclass(frozen=True)
class Case:
    """Some features. A twin states `data` and `refine` by hand: as a formula, and as a mesh."""

    features: frozenset
    is_twin: bool = False

    def __contains__(self, feature):
        return feature in self.features

    def among(self, names):
        return [name for name in names if name in self]

    def choice(self, names):
        return next(iter(self.among(names)), names[0])

    @cached_property
    def domain(self):
        periodic = {"periodic": ["x"]} if "periodic" in self else {}
        if "surface" in self:
            domain = spde.Domain.sphere(0.9, radius=0.3)
            domain = spde.Domain(domain.mesh, **periodic) if periodic else domain
        elif "quads" in self:
            kind = dolfinx.mesh.CellType.quadrilateral
            mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3, kind)
            domain = spde.Domain(mesh, **periodic)
        elif "tetrahedra" in self:
            across = 2 if "dirichlet" in self else 1  # so that a node is free
            domain = spde.Domain.cube([3, across, across], **periodic)
        else:
            shape = spde.Domain.square if "triangles" in self else spde.Domain.interval
            domain = shape(3 if "triangles" in self else 6, **periodic)
        if "regions" in self:
            mesh, cells = domain.unwrapped.mesh, np.arange(domain.cells, dtype=np.int32)
            tags = dolfinx.mesh.meshtags(mesh, domain.dim, cells, 1 + (cells < len(cells) // 2))
            domain = spde.Domain(mesh, cell_tags=tags, **periodic)
        return domain.refined() if "refine" in self and self.is_twin else domain

    @property
    def point(self):
        if "surface" in self:
            return max(spde.Domain.sphere(0.9, radius=0.3).mesh.geometry.x.tolist())
        return [0.4, 0.55, 0.3][: self.domain.dim]

    @property
    def m(self):
        return "(2 + x)" if "m" in self else "1"

    @property
    def source(self):
        """The factors by which features multiply it have means within 1% of 1, but a random one."""
        narrow = [f"where(0.13 < t < 0.14, {100 * T}, 0)"] * ("steady" not in self)
        narrow += ["where(0.41 < x < 0.46, 20, 0)"] * ("surface" not in self)
        factors = {
            "data": "(1 + t/50)" if self.is_twin else "rain(t)",
            "reaction": "exp((1 - u)/50)",
            "random number": "k",
            "narrow": "*".join(narrow) or "1",
        }
        spread = "*".join([f"{SOURCE}", *(factors[each] for each in self.among(factors))])
        spread += " + where(q > 0.9, sqrt(-u), 0)" * ("blow-up" in self)
        return spread + f" + {SOURCE}*delta({str(self.point)[1:-1]})" * ("delta" in self)

    def gain(self, volume):
        """Return the mean of what the sources and the jumps add by T."""
        return T * (SOURCE * (volume + ("delta" in self)) + S * RATE * volume * ("jumps" in self))

    def variance(self, volume):
        """Return that of what the noise adds, by Itô's isometry, or None if it is not so plain."""
        if "boundary noise" in self or "dirichlet" in self:
            return None
        is_uniform = self.among(["matern", "kernel", "scalar"])
        weight = 0 if "no noise" in self else RATE if "jumps" in self else 1
        return T * S**2 * weight * volume ** (2 if is_uniform else 1)

    @cached_property
    def problem(self):
        factors = {"a(t)": "(1 + t)", "a(u)": "u^2", "random field": "exp(Y/4)"}
        factors["limited flow"] = "0.001"
        a = "*".join(factors[each] for each in self.among(factors)) or "1"
        b = ["0.05", "[0.05, 0]", "[0.05, 0, 0]"][self.domain.dim - 1]
        b = "[-y/20, x/20, 0]" if "surface" in self else b
        g = "s*sqrt(u)" if "root" in self else "s*u" if "multiplicative" in self else "s"
        noise = NOISES.get(self.choice(CHOICES[1]))
        if noise and "r" in noise and a != "1":
            noise = noise | {"operator": "laplacian"}
        wall = {"total_flux" if "flow" in self else "flux": 0}
        wall = {"dirichlet": 1} if "dirichlet" in self else wall
        if "exchange" in self and "dirichlet" not in self and len(self.domain.exterior_facets):
            wall = {kind: {"u": 0, "v": "(u - v)/100"} for kind in wall}
        state = self._as_text if "pde" in self else self._as_letters
        stated = state(a, b if "flow" in self else None, g, noise, wall)

        random = {
            "random number": {"k": {"kind": "uniform", "low": 0.5, "high": 1.5}},
            "random field": {
                "Y": {"kind": "matern", "length": 1, "modes": None if "whole field" in self else 3}
            },
            "blow-up": {"q": {"kind": "uniform"}},
        }
        stated["random"] = {k: v for name in self.among(random) for k, v in random[name].items()}
        if "data" in self and not self.is_twin:
            stated["data"] = {"rain": pd.Series([1, 1.02], index=[0.0, 1.0])}
        if "regions" in self:
            stated["region"] = {2: {"a": {"u": f"2*{a}"}}}
        if "stratonovich" in self:
            stated["calculus"] = "stratonovich"
        if "bounds" in self:
            stated["lower"] = {"u": 0}
        parameters = {"s": S, "tilt": 0.02}
        return spde.Problem(self.domain, T=T, u0="1 + tilt*x", parameters=parameters, **stated)

    def _as_letters(self, a, b, g, noise, wall):
        own = {"a": a, "f": self.source}
        own |= ({"b": b} if b else {}) | ({"m": self.m} if "m" in self else {})
        if "system" in self:
            own = {letter: {"u": each} for letter, each in own.items()} | {"unknowns": ["u", "v"]}
            own["f"]["v"], g = "(u - v)/100", {"u": g, "v": "s"}
        return own | ({"g": g, "noise": noise} if noise else {}) | {"boundary": {"default": wall}}

    def _as_text(self, a, b, g, noise, wall):
        drift = f"div({a}*grad(u)) + {self.source}"
        if b:
            drift += f" - {b}*grad(u)" if self.domain.dim == 1 else f" - dot({b}, grad(u))"
        noises, kicks = ({"W": noise}, f" + {g}*dW") if noise else ({}, "")
        if "vector noise" in self:
            noises["V"], kicks = noise and noise | {"vector": True}, f"{kicks} + s*div(dV)/10"
        if "boundary noise" in self:
            noises["B"], wall = noise, wall | {"noise": {"u": "s*dB/2"}}
        lines = [f"{self.m}*du = ({drift})*dt{kicks}"]
        if "steady" in self:
            lines = [f"{self.m}*u = {self.m}*(1 + tilt*x) + {T}*({drift}){kicks}"]
        if "system" in self and "steady" in self:
            lines += ["v - laplace(v) = u"]
        elif "system" in self:
            name = "W" if "shared noise" in self else "X"
            noises[name] = noise
            kick = f" + s*d{name}" if noise or "shared noise" in self else ""
            lines += [f"dv = (laplace(v) + (u - v)/100)*dt{kick}"]
        if "line without dt" in self:
            lines += ["w = 2*u"]
        noises = {name: each for name, each in noises.items() if each}
        return {"pde": lines, "noise": noises or None, "boundary": {"default": wall}}

    @property
    def run(self):
        scheme = self.choice(CHOICES[2])
        is_slow = "petsc_options" in self or "steady" in self  # these may go sample by sample
        run = {"steps": STEPS, "samples": SAMPLES // 8 if is_slow else SAMPLES, "seed": 1}
        if scheme != "chosen":
            run["scheme"] = OwnEuler() if scheme == "own scheme" else scheme
            run["plain"] = "measures" not in self
        for each in self.among(RUN):
            run |= {} if each == "refine" and self.is_twin else RUN[each]
        return run

    @property
    def observe(self):
        """`rise` is what has been added to the integral of m u, and is still there."""
        level = self.gain(self.domain.volume)
        kinds = {
            "at": {"at": self.point, "of": "u"},
            "max": {"max": "u"},
            "first_passage": {"first_passage": "rise", "above": level},
            "probability": {"probability": "rise", "above": level},
            "map": {"probability": "u", "above": 0.5},
            "time_average": {"time_average": "rise", "after": T / 2},
            "spectrum": {"spectrum": "u"},
            "correlation": {"correlation": "u"},
            "outflow": {"outflow": "all", "of": "u", "cumulative": "steady" not in self},
            "own observer": OwnMaximum(),
        }
        implied = ["outflow"] * ("dirichlet" in self) + ["first_passage"] * ("rare" in self)
        observe = {"rise": f"{self.m}*(u - 1 - tilt*x)"}
        observe |= {name: kinds[name] for name in kinds if name in self or name in implied}
        if "crossings" in self:
            observe["peak"] = {"max": "u", "running": True}
            observe["ever"] = {"probability": "u", "above": 0.5, "running": True}
        observe |= {"v": "v"} if "system" in self else {}
        return observe | ({"w": "w - 2*u"} if "line without dt" in self else {})
