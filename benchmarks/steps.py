"""The cost of a step: beside the plain loop, by hand, and part by part."""

from harness import at_least, at_most, measure, table

LABELS = {
    "1 256 all white": '256 intervals, white noise, modes = "all"',
    "2 64 128": "64² square, 128 modes",
    "2 128 128": "128² square, 128 modes",
    "3 24 128": "24³ cube, 128 modes",
    "2 128 128 functions": "128² square; exp, sqrt, powers, where",
    "2 128 128 convection": "128² square; convection",
    "2 128 128 observables": "128² square; 20 observables at every step",
    "aquifer": "demos/aquifer.toml",
    "fitzhugh_nagumo": "demos/fitzhugh_nagumo.toml",
}
ROWS = [  # case, steps, samples, and the targets with a consistent and a lumped mass
    ("1 256 all white", 8192, 64, 15, 35),
    ("2 64 128", 256, 32, 10, None),
    ("2 128 128", 128, 64, 22, 28),
    ("3 24 128", 64, 64, 26, 42),
    ("2 128 128 functions", 64, 32, 12, 20),
    ("2 128 128 convection", 64, 32, 12, None),
    ("2 128 128 observables", 32, 32, 12, None),
    ("aquifer", 256, 32, 10, None),
    ("fitzhugh_nagumo", 64, 32, 10, None),
    ("1 256 all white", 4096, 1, 1, None),
    ("2 128 128", 128, 1, 1, None),
    ("3 24 128", 64, 1, 1, None),
]


def steps():
    """The cost of a step, against a careful FEniCSx loop."""

    def rows():
        for name, count, samples, *targets in ROWS:
            case = {"name": name, "steps": count, "samples": samples, "lumped": bool(targets[1])}
            plain, *ours = measure("beside_plain", **case)
            cells = ["one sample alone: " * (samples == 1) + LABELS[name], plain]
            for own, target in zip(ours, targets, strict=False):
                cells += [own, *at_least(plain / own, target)]
            yield cells + ["–"] * (len(header) - len(cells))

    header = ["case", "plain loop", "spdefenics", "ratio", "target", "lumped", "ratio", "target"]
    table("In CPU µs for a sample and step", header, rows())


def ensemble():
    """Stepping by hand, against `simulate`."""
    study, hand = measure("beside_ensemble", name="2 64 128", steps=200, samples=32)
    table(
        "In CPU µs for a sample and step on the 64² square",
        ["`simulate`", "`Ensemble`", "ratio", "target"],
        [[study, hand, *at_most(hand / study, 1.2)]],
    )


def parts():
    """Each part of a step, against what the machine can do."""
    machine = measure("machine")

    def rows():
        for name, width in (("1 256 all white", 64), ("2 128 128", 32), ("3 24 128", 32)):
            for part, (time, flops, moved) in measure("parts", name=name, width=width).items():
                rate = f"{flops / time / 1e3 / machine['gemm']:.0%}" if flops else "–"
                bandwidth = f"{moved / time / 1e3 / machine['bandwidth']:.0%}"
                yield LABELS[name], part, time, rate, bandwidth

    title = "For a sample, with GEMM at {gemm:.0f} GFLOP/s and memory at {bandwidth:.0f} GB/s"
    header = ["case", "part", "µs", "of the GEMM rate", "of the bandwidth"]
    table(title.format(**machine), header, rows())
