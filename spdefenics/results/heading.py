"""The lines above a result's tables: what was solved, with what noise, and how."""

import textwrap
from collections.abc import Mapping
from typing import Any

from spdefenics.results.record import survivors, time_grid
from spdefenics.results.tables import counted, printable

_WIDTH = 100


def heading(title: str, record: Mapping[str, Any], facts: Mapping[str, str]) -> str:
    """Return the title over labelled facts: the mesh, the study's own, the noise and the solver."""
    mesh = (
        f"{_kind(record)}, {counted(record['cells'], 'cell')}, h = {record['h']:.3g}; "
        f"P{record['settings']['degree']}, {counted(record['dofs'], 'dof')}"
    )
    if record.get("mesh_is_model"):
        mesh += "; part of the model, since the noise has no limit"
    lines = [("mesh", mesh), *facts.items()]
    reports, inputs = record["noises"], record["problem"].get("random", {})
    noises = {name: report for name, report in reports.items() if name not in inputs}
    if "pde" in record["problem"] and noises:
        for name, noise in noises.items():
            lines += _noise(f"noise {printable(name)}", noise)
    elif len(record["unknowns"]) == 1 or not noises:
        lines += _noise("noise", record["noise"])
    else:
        for unknown, noise in noises.items():
            lines += _noise(f"noise of {printable(unknown)}", noise)
    for name, stated in inputs.items():
        label, report = f"random {printable(name)}", reports[name]
        if report["kind"] == "number":
            law = [str(stated["kind"]), *(f"{k} = {x:g}" for k, x in stated.items() if k != "kind")]
            lines.append((label, ", ".join(law)))
        else:
            lines.append(_noise(label, report)[0])
    solver = record["solver"]
    blocks = f", blocks of {solver['block_width']}" if solver["block_width"] else ""
    lines.append(("solver", f"{solver['kind']}{blocks}, {counted(solver['ranks'], 'rank')}"))
    if record["partial"]:
        title += " (PARTIAL: run the same command again to finish it)"
    width = max(len(label) for label, _ in lines)
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in lines)])


def _kind(record: Mapping[str, Any]) -> str:
    """Return "2D", "surface in 3D" or "2D, periodic in x"."""
    kind = f"{record['dim']}D"
    if "ambient_dim" in record:
        kind = f"{'curve' if record['dim'] == 1 else 'surface'} in {record['ambient_dim']}D"
    directions = []
    for period in record.get("periods", ()):
        axes = [axis for axis, step in zip("xyz", period, strict=False) if step]
        steps = ", ".join(f"{step:.4g}" for step in period)
        directions.append(axes[0] if len(axes) == 1 else f"({steps})")
    return f"{kind}, periodic in {' and '.join(directions)}" if directions else kind


def stepping(record: Mapping[str, Any]) -> dict[str, str]:
    """Return the facts of a study with one time grid and one set of samples."""
    settings, done = record["settings"], record["samples"]
    of = f" of {record['samples_requested']:,}" if record["partial"] else ""
    if failed := record.get("failed"):
        of += f", of which {failed:,} failed and are left out"
    measures = [*(["lumped"] if settings["lumped"] else []), *record["method"]["measures"]]
    steps = counted(settings["steps"], "chosen step" if record.get("time_grid") else "step")
    if len(sizes := time_grid(record).sizes) > 1:
        steps += f" (from {min(sizes):.3g} to {max(sizes):.3g} long)"
    return {
        "time": f"{steps} of {settings['scheme']} to T = {record['T']:g}",
        **({"method": ", ".join(measures)} if measures else {}),
        "samples": f"{done:,}{of}, seed {settings['seed']}",
    }


def samples_shown(record: Mapping[str, Any]) -> str:
    """Say, for a picture's title, of which samples it is."""
    failed = f", without {record['failed']:,} that failed" if record.get("failed") else ""
    partial = " (partial run)" if record["partial"] else ""
    return f"{counted(survivors(record), 'sample')}{failed}{partial}"


def paragraph(text: str) -> str:
    """Return a note wrapped to the width of a terminal."""
    safe = printable(" ".join(text.split()))
    return textwrap.fill(safe, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _noise(label: str, noise: Mapping[str, Any] | None) -> list[tuple[str, str]]:
    if noise is None:
        return [(label, "none")]
    parts = [noise["kind"], counted(noise["modes"], "mode")]
    if noise.get("regularity") is not None:
        parts.append(f"regularity {noise['regularity']:.3g}")
    if noise.get("truncated_variance") is not None:
        parts.append(f"{100 * noise['truncated_variance']:.3g}% of the variance truncated")
    rates = [
        f"{noise[f'{axis}_rate']:.3g} in {axis}"
        for axis in ("space", "time")
        if noise.get(f"{axis}_rate") is not None
    ]
    predicted = [("", f"strong rates that it allows: {', '.join(rates)}")] if rates else []
    return [(label, ", ".join(parts)), *predicted]
