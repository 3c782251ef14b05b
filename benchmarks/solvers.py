"""The `solvers` section: multigrid against the direct solver, and one factor for a node's ranks."""

from harness import at_most, measure, table

_CUBE = "3 32 32"


def solvers():
    """Both on a 32³ cube."""
    ways = [{"pc_type": "gamg"}, {"pc_type": "hypre"}]
    direct, *others = measure("beside_direct", name=_CUBE, steps=8, samples=32, ways=ways)
    table(
        "In CPU µs for a sample and step",
        ["hierarchy", "direct", "multigrid", "ratio", "target"],
        [
            (way["pc_type"], direct, own, *at_most(own / direct, 4))
            for way, own in zip(ways, others, strict=True)
        ],
    )

    def rows():
        for ranks, shared in ((1, True), (2, False), (2, True)):
            found = measure("node_memory", ranks=ranks, name=_CUBE, shared=shared)
            yield ranks, "one a node" if shared else "one a rank", *found

    table(
        "Summed over the ranks, with memory as the proportional set size",
        ["ranks", "factors", "factorisations", "MB of factors", "MB in all"],
        rows(),
    )
