"""Brings the record of a result or of a checkpoint's header up to today's form, in memory."""

import json
from collections.abc import Callable
from typing import Any

import xarray as xr

type Stored = dict[str, Any]

_SETTINGS = {"lumped": None, "ranks_per_sample": 1, "failures": "stop", "keep_final": False}
_RECORDING = {"probabilities": [], "final": False, "job": "samples", "random_numbers": []}


def upgraded_result(data: xr.Dataset) -> xr.Dataset:
    """Return a result's dataset with today's record and variables."""
    study = data.attrs["study"]
    if study == "sweep" and "unsure" not in data:
        data = data.assign(unsure=xr.full_like(data["observable_mean"], "", str))
    record = upgraded(study, json.loads(data.attrs["record"]), lambda: data)
    return data.assign_attrs(record=json.dumps(record))


def upgraded(study: str, record: Stored, dataset: Callable[[], xr.Dataset | None]) -> Stored:
    """Return a record with the keys that version 2.0.0 or an earlier one left out.

    A header's record has a `layout`. What it lacks is read from `dataset()`, which returns the
    result that the record belongs to, or the file that `sample` was filling.
    """
    if "options" not in record:
        record = _with_options(study, record, dataset)
    if "plain" not in record["settings"]:
        settings = record["settings"] | {"plain": True}
        method = {"scheme": settings["scheme"], "lumped": bool(settings["lumped"]), "plain": True}
        method |= {"measures": [], **record.get("method", {})}
        record = record | {"settings": settings, "method": method}
    if study == "estimate" and "layout" in record and "grid" not in (layout := record["layout"]):
        grid = [[1.0, layout["levels"][0]["steps"]]]
        record = record | {"layout": layout | {"grid": grid, "unresolved": None}}
    return record


def _with_options(study: str, record: Stored, dataset: Callable[[], xr.Dataset | None]) -> Stored:
    options = _OPTIONS[study](record, dataset) if study in _OPTIONS else {}
    record = {"revision": 0, "observe": {}, "unsure": {}, **record, "options": options}
    record |= {"settings": _SETTINGS | record["settings"], "noises": _noises(record)}
    layout = record.get("layout", {})
    if study == "simulate" and layout:
        record["layout"] = _RECORDING | {"keepsakes": {}} | layout
    if study == "converge":
        record.setdefault("outside_theorem", [])
    if study == "converge" and layout:
        record["layout"] = {"observables": [], "omitted": [], "schemes": {}, "costs": None} | layout
    if study == "estimate":
        method = {"auto": False, "scheme": record["settings"]["scheme"], "lumped": False}
        outcome = {} if layout else {"extrapolated": False, "base_level": 0}
        record.setdefault("method", method | {"step_ratio": 4} | outcome)
    if study == "estimate" and layout:
        layout.setdefault("base", 0)
        layout.setdefault("extrapolations", [[None, False] for _ in layout["observables"]])
        for level in layout["levels"]:
            level["description"]["noises"] = _noises(level["description"])
    return record


def _noises(stored: Stored) -> Stored:
    # Version 1 recorded a kernel's overall loss as its truncated variance.
    return {
        name: {"overall_loss": noise["truncated_variance"] or 0.0} | noise
        for name, noise in stored["noises"].items()
    }


def _converge(record: Stored, dataset: Callable[[], Any]) -> Stored:
    if layout := record.get("layout"):
        levels = {key: layout[key] for key in ("refine", "steps")}
        is_reference = {label: not ladder for label, ladder in layout.get("schemes", {}).items()}
    else:
        data = dataset()
        levels = {"refine": _listed(data, "space_level"), "steps": _listed(data, "time_level")}
        labels, flags = _listed(data, "scheme"), _listed(data, "scheme_is_reference")
        is_reference = dict(zip(labels, flags, strict=True))
    # Only the labels were stored. By default a scheme's label is its name.
    schemes = [
        record["settings"]["scheme"] if flag else label for label, flag in is_reference.items()
    ]
    labelled = [[label, bool(flag)] for label, flag in is_reference.items()]
    options = {"p": record["p"], "schemes": schemes, "labels": labelled, "unrecorded": ["schemes"]}
    # Version 1 ignored the observables, so its samples have no weak errors.
    return levels | options | {"weak_errors": "observe" in record}


def _estimate(record: Stored, dataset: Callable[[], Any]) -> Stored:
    return {"auto": record.get("method", {}).get("auto", False)}


def _sample(record: Stored, dataset: Callable[[], Any]) -> Stored:
    if (data := dataset()) is None or "arrays" not in data.attrs:
        return {"repeats_ends": False}
    names = list(json.loads(data.attrs["arrays"]))
    grid = [data.sizes[axis] for axis in "xyz" if axis in data.dims] or None
    # Version 2.0.0 put a grid point at both ends of a periodic axis.
    repeats_ends = bool(grid and "periods" in record and "revision" not in record)
    dtype = data[names[0]].dtype.name
    return {"keep": names, "grid": grid, "dtype": dtype, "repeats_ends": repeats_ends}


def _sweep(record: Stored, dataset: Callable[[], Any]) -> Stored:
    if layout := record.get("layout"):
        grid = layout["grid"]
    else:
        data = dataset()
        columns = zip(_listed(data, "parameter"), data["parameter_values"].values.T, strict=True)
        grid = {name: list(dict.fromkeys(column.tolist())) for name, column in columns}
    # Only the first point was described.
    return {"parameters": list(grid.items()), "unrecorded": ["varied"]}


def _rare(record: Stored, dataset: Callable[[], Any]) -> Stored:
    score = record["layout"]["score"] if "layout" in record else str(dataset()["score"].values)
    particles = record["solver"]["block_width"]
    return {"event": record["quantity"], "score": score, "particles": particles}


def _listed(data: xr.Dataset, name: str) -> list[Any]:
    return data[name].values.tolist() if name in data.variables else []


_OPTIONS = {
    "converge": _converge,
    "estimate": _estimate,
    "sample": _sample,
    "sweep": _sweep,
    "rare": _rare,
}
