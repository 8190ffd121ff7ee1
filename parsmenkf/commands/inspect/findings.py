"""A state's description as plain data, which is what `inspect --json` prints."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from parsmenkf.formats.ensemble.members import MemberFiles
from parsmenkf.formats.ensemble.records import every_record
from parsmenkf.formats.netcdf import open_dataset
from parsmenkf.kernels.tapers import EARTH_RADIUS_KM
from parsmenkf.observations.names import STANDARD_NAMES, meanings
from parsmenkf.settings.job import Settings
from parsmenkf.state.description import StateDescription
from parsmenkf.state.fields import Coordinate, Field, Horizontal
from parsmenkf.state.grids.geometry import in_space
from parsmenkf.state.roles import DIRECTION, wraps_message

FORMAT = 1
_SAMPLE = 9


def findings(members: MemberFiles, description: StateDescription, settings: Settings) -> dict[str, Any]:
    chosen = (
        {field.name for field in description.analysed(settings.variables)} if settings.variables else None
    )
    variables = {name: _variable(field, chosen) for name, field in description.fields.items()}
    for name, cause in description.refusals.items():
        unfit = name in description.variables and description.variables[name].unfit
        variables[name] = {"role": "unfit" if unfit else "refused", "cause": cause}
    observable, lacking = _quantities(description)
    return {
        "format": FORMAT,
        "files": [str(file.path) for file in members.firsts],
        "members": len(members),
        "member_dim": members.member_dim,
        "time": None if members.record.seconds is None else members.record.date,
        "records": _records(members),
        "conventions": description.model and description.model.name,
        "axes": description.axes,
        "variables": variables,
        "observable": observable,
        "not_observable": lacking,
    }


def _records(members: MemberFiles) -> dict[str, Any] | None:
    """Return the dates that the first member's file offers, if there is a choice."""
    file = next(file for file in members.firsts if file.record is members.record)
    with open_dataset(file.path) as dataset:
        records = sorted(every_record(dataset, file.path, members.member_dim), key=lambda r: r.seconds or 0)
    return {"count": len(records), "range": [records[0].date, records[-1].date]} if records[1:] else None


def _variable(field: Field, chosen: set[str] | None) -> dict[str, Any]:
    role = field.role
    if chosen is not None and (field.name in chosen or role == "analysed"):
        role = "analysed" if field.name in chosen else "not chosen"
    mask = field.mask and {
        "name": field.mask.name,
        "land": "as it says"
        if field.mask.sense not in ("", "its name")
        else f"where it is {'not ' * (not field.mask.zero_is_land)}0",
        "evidence": field.evidence.get("mask", ""),
    }
    return {
        "role": role,
        "role_evidence": field.evidence.get("role", ""),
        "units": field.units,
        "dimensions": dict(field.lengths),
        "unplaced_dimensions": field.unplaced_dims,
        "position": _position(field),
        "levels": _levels(field),
        "mask": mask,
        "along_grid": field.along_grid,
    }


def _position(field: Field) -> dict[str, Any] | None:
    if (horizontal := field.horizontal) is None:
        return None
    return {
        "grid": re.sub(r"(?<=.)(?=[A-Z])", " ", type(horizontal.grid).__name__).lower(),
        "dimensions": {dim: field.lengths[dim] for dim in horizontal.dims},
        "coordinates": {
            axis: _coordinate(own, np.degrees(1) if horizontal.sphere and _in_radians(own) else 1)
            for axis, own in zip(horizontal.axes, horizontal.coordinates, strict=False)
        },
        "spacing_km": _spacing(horizontal) if horizontal.sphere else None,
        "cells": field.evidence.get("cells"),
        "evidence": field.evidence.get("position", ""),
    }


@lru_cache(16)
def _spacing(horizontal: Horizontal) -> float | None:
    """Return the km to the nearest other point, as the median of a sample. It guides lengths and radii."""
    points = horizontal.grid.coords(np.arange(horizontal.size))
    points = in_space(points[np.isfinite(points.sum(axis=1))], True)
    chosen = np.linspace(0, len(points), _SAMPLE + 2).astype(np.intp)[1:-1] if len(points) else ()
    gaps = (2 - 2 * points @ points[k] for k in chosen)  # squared chords
    nearest = [np.min(own, where=own > 1e-14, initial=np.inf) for own in gaps]
    spacing = EARTH_RADIUS_KM * float(np.sqrt(np.median(nearest or np.inf)))
    return float(f"{spacing:.2g}") if np.isfinite(spacing) else None


def _in_radians(coordinate: Coordinate) -> bool:
    return str(coordinate.attributes.get("units", "")).lower().startswith("rad")


def _coordinate(coordinate: Coordinate, factor: float = 1) -> dict[str, Any]:
    known = factor * coordinate.values[np.isfinite(coordinate.values)]
    return {
        "name": coordinate.name,
        "range": [float(known.min()), float(known.max())] if known.size else None,
    }


def _levels(field: Field) -> dict[str, Any] | None:
    if (vertical := field.vertical) is None:
        return None
    axis = None
    if vertical.coordinate and vertical.levels is not None:
        axis = _coordinate(vertical.coordinate) | {
            "kind": "altitude" if vertical.datum == "sea level" else vertical.kind,
            "units": vertical.units,
            "evidence": field.evidence.get("level", ""),
        }
    return {
        "dimension": vertical.dim,
        "count": vertical.size,
        "axis": axis,
        "formulas": {kind: levels.evidence for kind, levels in vertical.formulas.items()},
        "lacking": {kind: why for kind, why in vertical.faults.items() if kind not in vertical.formulas},
    }


def _quantities(description: StateDescription) -> tuple[dict[str, Any], dict[str, str]]:
    """Return what observations may name, and why the other quantities of the conventions are lacking."""
    meant, observable, lacking = meanings(description), {}, {}
    usable = [name for name in description.usual if name in description.fields]
    for name in dict.fromkeys([*description.derived, *description.undefined, *STANDARD_NAMES, *usable]):
        own = meant(name)
        field = description.derived.get(own) or description.fields.get(own)
        if own in description.undefined:
            lacking[name] = description.undefined[own]
        elif field and field.role == DIRECTION:
            lacking[name] = wraps_message(description.variables[own])
        elif field and field.unplaced_dims:
            lacking[name] = f"{own} has no coordinate along {' and '.join(field.unplaced_dims)}."
        elif field:
            observable[name] = {
                "units": field.units,
                "from": list(dict.fromkeys(field.values.fields)),
                "stored": own == name and not field.formula,
                "level_kinds": _level_kinds(field),
            }
    return observable, lacking


def _level_kinds(field: Field) -> list[str]:
    if (levels := _levels(field)) is None:
        return []
    axis = [levels["axis"]["kind"] or levels["axis"]["name"]] if levels["axis"] else []
    return list(dict.fromkeys([*levels["formulas"], *axis, *["model level"] * (levels["count"] > 1)]))
