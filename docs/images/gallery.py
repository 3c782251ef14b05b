"""Remake the manual's pictures, for those demos and studies that have a folder in results/."""

import io
from pathlib import Path

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from PIL import Image

import spdefenics as spde

HERE = Path(__file__).parent
RESULTS = Path("results")
WIDTH = 1500
COPIES = {
    "interval": "interval/fields.png",
    "disk": "disk/fields.png",
    "ball": "ball/fields.png",
    "langmuir": "langmuir/convergence.png",
    "ellipse": "ellipse/fields.png",
    "ellipsoid": "ellipsoid/largest.png",
    "aquifer": "aquifer/fields.png",
    "aquifer-probability": "aquifer/probability.png",
    "aquifer-levels": "aquifer_estimate/levels.png",
    "allen-cahn-times": "allen_cahn/observables.png",
    "rare-nucleation": "rare_nucleation/path.png",
    "rare-nucleation-probability": "rare_nucleation/rare.png",
    "anderson": "anderson/extreme.png",
    "anderson-moments": "anderson/moments.png",
    "fitzhugh-nagumo": "fitzhugh_nagumo/fields.png",
    "heat-sink": "heat_sink/fields.png",
    "kalman": "kalman_filter/error.png",
    "fisher-kpp": "fisher_kpp/fields.png",
    "verification": "paper-full/langmuir_step.png",
    "verification_langmuir_sine": "paper-full/langmuir_sine.png",
    "verification_anderson_step": "paper-full/anderson_step.png",
    **{
        f"verification_{name}": f"higher-dimensions-full/{name}.png"
        for name in ("square", "disk", "cube", "ball", "blow_up")
    },
}
SNAPSHOTS = {"spinodal": "u", "turbulence": "omega", "sphere_patterns": "u"}


def publish(name, source):
    """Write a picture with 256 colours, which makes it several times smaller."""
    image = Image.open(source).convert("RGB")
    image.thumbnail((WIDTH, WIDTH))
    image = image.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=3)
    image.save(HERE / f"{name}.png", optimize=True)


def rendered(figure):
    stream = io.BytesIO()
    figure.savefig(stream, dpi=180)
    return stream


def hero():
    """Set one panel from each of four results side by side."""
    panels = {  # title: demo, panel of its main picture, colours
        "stirred dye": ("disk", 2, "viridis"),
        "the uncertainty of a plume in an aquifer": ("aquifer", 1, "inferno"),
        "a spiral wave": ("fitzhugh_nagumo", 2, "RdBu_r"),
        "a heat sink": ("heat_sink", 2, None),
    }
    figure = Figure(figsize=(12, 2.6), layout="constrained")
    row = figure.subplots(1, len(panels), width_ratios=[1, 2, 1, 1.2])
    for axes, (title, (name, index, colours)) in zip(row, panels.items(), strict=True):
        image = spde.load(RESULTS / name).plot().axes[index].images[0]
        axes.imshow(image.get_array(), cmap=colours, origin="lower", interpolation_stage="rgba")
        axes.set_title(title, y=-0.13, color="0.2")
        axes.set_axis_off()
    return figure


def snapshots(name, unknown):
    """Set the stored path of a result side by side, at each kept time."""
    result = spde.load(RESULTS / name)
    times = result.data["field_time"].values
    figure = Figure(figsize=(3 * len(times), 3.25), layout="constrained")
    for axes, time in zip(figure.subplots(1, len(times)), times, strict=True):
        pixels = result.plot(time=time, unknown=unknown).axes[2].images[0].get_array()
        # Scaled to its few largest values, a field would be pale.
        norm = CenteredNorm(
            halfrange=np.quantile(abs(np.ma.masked_invalid(pixels).compressed()), 0.995)
        )
        style = {"cmap": "RdBu_r", "norm": norm, "interpolation_stage": "rgba"}
        axes.imshow(pixels, origin="lower", **style)
        axes.set_title(f"t = {time:g}", color="0.2")
        axes.set_axis_off()
    return figure


def nucleation():
    """Replay the sample that flips first, from its first droplet onwards."""
    result = spde.load(RESULTS / "allen_cahn")
    first = result.extreme("flip")
    start, flip = (result.samples(name)[first] for name in ("nucleation", "flip"))
    return result.plot_path(first, times=[start / 2, start, (start + flip) / 2, flip])


def first_closure():
    """Set the sample whose well closes first beside the map of risk, and mark the well."""
    result = spde.load(RESULTS / "wellfield")
    path = result.path(result.extreme("closes"), times=[6])
    risk = (
        result.data["probability"].isel(event=0, field_time=-1).clip(max=0.999)
    )  # 1 is left blank
    panels = {  # title: values at the nodes, colours, levels
        "one sample: the log-conductivity Y": (path["Y"], "RdBu_r", np.linspace(-2, 2, 17)),
        "its concentration at t = 6": (path.sel(unknown="c")[0], "Blues", np.linspace(0, 0.12, 13)),
        "the chance of ever passing 0.06": (risk, "YlOrRd", np.linspace(0, 1, 11)),
    }
    figure = Figure(figsize=(11, 2.7), layout="constrained")
    row = figure.subplots(1, len(panels))
    for axes, (title, (values, colours, levels)) in zip(row, panels.items(), strict=True):
        style = {
            "levels": levels,
            "cmap": colours,
            "extend": "neither" if values is risk else "both",
        }
        figure.colorbar(
            axes.tricontourf(path["x"], path["y"], values, **style), location="bottom", shrink=0.9
        )
        for name, point in {"leak": (0.6, 1.3), "well": (2.9, 0.6)}.items():
            axes.plot(*point, "o", color="white", markeredgecolor="black")
            box = {"color": "white", "alpha": 0.8, "pad": 1}
            axes.annotate(name, point, (-10, -16), textcoords="offset points", bbox=box)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    return figure


def has(*names):
    return all((RESULTS / name).exists() for name in names)


if __name__ == "__main__":
    for name, source in COPIES.items():
        if has(source):
            publish(name, RESULTS / source)
    for name, unknown in SNAPSHOTS.items():
        if has(name):
            publish(name.replace("_", "-"), rendered(snapshots(name, unknown)))
    if has("allen_cahn"):
        publish("allen-cahn", rendered(nucleation()))
    if has("wellfield"):
        publish("wellfield", rendered(first_closure()))
    if has("disk", "aquifer", "fitzhugh_nagumo", "heat_sink"):
        hero().savefig(HERE / "hero.png", dpi=108, pil_kwargs={"optimize": True})
