"""From the observers' reductions to a block's tally, and from the whole tally to a dataset.

In stored headers and tallies, a reduction's keys begin with "keepsake".
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.blocks.block import Array
from spdefenics.fem.space import Space
from spdefenics.observers.kinds import BY_KEY
from spdefenics.observers.observable import Conclusion, Observable, Totals
from spdefenics.observers.probe import Reduction
from spdefenics.observers.time_average import ENOUGH_PATHS
from spdefenics.results.header import Header
from spdefenics.results.record import labels, strict_json
from spdefenics.sampling.tally import Tally


def layout(
    observables: Mapping[str, Observable], reductions: Mapping[str, Reduction]
) -> dict[str, Any]:
    """Return, by observable, its kind and the facts of its reduction."""
    return {
        name: {"kind": next(iter(observables[name].stated)), **strict_json(reduction.facts)}
        for name, reduction in reductions.items()
    }


@np.errstate(all="ignore")  # lanes that are not in use may hold anything
def of_block(reductions: Mapping[str, Reduction]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the arrays[..., sample] of which a tally keeps the moments, and the groups' sums."""
    summaries: dict[str, Array] = {}
    grouped = {}
    for index, reduction in enumerate(reductions.values()):
        summaries |= {
            f"keepsake{index}_{name}": array for name, array in reduction.summary().items()
        }
        if reduction.grouped is not None:
            grouped[f"keepsake{index}"] = reduction.grouped()
    return summaries, grouped


def conclusions(header: Header, tally: Tally) -> dict[str, Conclusion]:
    """Return what follows for each observable that has a reduction."""
    record, concluded = header.record, {}
    count = int(tally.count_of("fields"))  # without the samples that failed
    degree, lumped = record["settings"]["degree"], bool(record["settings"]["lumped"])
    space = functools.cache(lambda: Space(header.domain, degree, lumped=lumped))
    for index, (name, facts) in enumerate(record["layout"]["keepsakes"].items()):
        if not count:
            concluded[name] = Conclusion(*np.full((2, len(facts.get("x", [0]))), np.nan))
            continue
        prefix = f"keepsake{index}_"
        moments = {
            k.removeprefix(prefix): v for k, v in tally.moments.items() if k.startswith(prefix)
        }
        groups = tally.sums.get(f"keepsake{index}")
        totals = Totals(facts, count, record["random"], moments, groups, space)
        concluded[name] = BY_KEY[facts["kind"]].conclude(totals)
    return concluded


def about_averages(header: Header, tally: Tally) -> Iterator[str]:
    """Yield warnings about means over time that cannot be taken for long-run ones."""
    for name, conclusion in conclusions(header, tally).items():
        if conclusion.drift is not None:
            after = header.record["layout"]["keepsakes"][name]["after"]
            yield (
                f"observe.{name}: the series still drifts after t = {after:g}, by about "
                f"{conclusion.drift:.2g} from its start to its second half. So its mean is not a "
                f"long-run one. Raise observe.{name}.after, and equation.T with it."
            )
        elif conclusion.too_short:
            yield (
                f"observe.{name}: the run is too short beside the series' autocorrelation time, so "
                "the series may still drift, and its error bar may be too small. Raise equation.T "
                "or run.samples."
            )


def with_conclusions(data: xr.Dataset, header: Header, tally: Tally) -> xr.Dataset:
    """Add the time averages' errors, and the curves, padded with NaN to one length."""
    all_facts, concluded = header.record["layout"]["keepsakes"], conclusions(header, tally)
    curves = [name for name in concluded if "x" in all_facts[name]]
    if averages := [name for name in concluded if name not in curves]:
        data["observable_stderr"].loc[averages, data["time"][-1]] = [
            concluded[name].stderr[0] for name in averages
        ]
        columns = {
            "average_after": [all_facts[name]["after"] for name in averages],
            "autocorrelation_time": [concluded[name].autocorrelation_time[0] for name in averages],
            "average_drifts": [concluded[name].drift is not None for name in averages],
        }
        data = data.assign_coords(average=averages)
        data = data.assign({key: ("average", column) for key, column in columns.items()})
    if curves:
        facts = [all_facts[name] for name in curves]
        data = data.assign_coords(curve=curves).assign(
            curve_kind=("curve", [curve["kind"] for curve in facts]),
            curve_axis=("curve", [curve["axis"] for curve in facts]),
            curve_after=("curve", [curve.get("after", np.nan) for curve in facts]),
            curve_x=_padded([curve["x"] for curve in facts]),
            curve_modes=_padded(
                [curve.get("modes", [np.nan] * len(curve["x"])) for curve in facts]
            ),
            curve_mean=_padded([concluded[name].mean for name in curves]),
            curve_stderr=_padded([concluded[name].stderr for name in curves]),
        )
    return data


def check_averages(data: xr.Dataset, spread: Array) -> None:
    """Raise the errors of time averages that came from within a few paths, where the `spread`
    between more paths is plainly larger. One path cannot show a part that is slower than itself."""
    if (count := data.sizes["sample"]) < ENOUGH_PATHS:
        stderr, between = data["observable_stderr"].values[:, -1], spread / np.sqrt(count)
        is_average = np.isin(labels(data, "observable"), labels(data, "average"))
        np.copyto(stderr, between, where=is_average & (between > 1.3 * stderr))


def _padded(rows: list[Any]) -> tuple[tuple[str, str], Array]:
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return ("curve", "bin"), table
