"""The radii that [[observations]] tables give in place of the job's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import InputError
from parsmenkf.formats.observations.source import Source
from parsmenkf.kernels.arrays import Array
from parsmenkf.settings.job import Settings
from parsmenkf.state.fields import Field
from parsmenkf.state.vertical_scale import VerticalScale, vertical_scale


@dataclass(frozen=True)
class Radii:
    scale: VerticalScale | None = None
    by_source: Array | None = None  # (sources, 2): horizontal and vertical. None if all are the job's

    def of(self, source: NDArray[Any]) -> Array | None:
        return None if self.by_source is None else self.by_source[source]


def source_radii(
    sources: Sequence[Source], settings: Settings, analysed: Sequence[Field], observed: Sequence[Field]
) -> Radii:
    """A table that has no vertical radius, in a job that has none, reaches every level."""
    for source in sources:
        for key in ("radius", "vertical_radius"):
            if getattr(source, key) and settings.radius is None:
                local = "" if settings.algorithm.takes_radius else f" and {settings.algorithm.local_form}"
                raise InputError(
                    f"{source.place}: {key} does nothing in a job that does not localize. Give the job a "
                    f"radius{local}, or remove it."
                )
    if settings.radius is None:
        return Radii()
    stated = [source.vertical_radius or settings.vertical_radius for source in sources]
    scales = {own: vertical_scale(own, analysed, observed) for own in dict.fromkeys(stated) if own}
    first = next(iter(scales), None)
    for source, own in zip(sources, stated, strict=True):
        if own and first and _unsigned(scales[own]) != _unsigned(scales[first]):
            raise InputError(
                f"{source.place}: vertical_radius is {own}, but for other observations it is {first}. One "
                "analysis measures levels on one scale, so give all vertical radii in the same unit."
            )
    radii = np.array(
        [
            (source.radius or settings.radius, scales[own].radius if own else np.inf)
            for source, own in zip(sources, stated, strict=True)
        ]
    ).reshape(-1, 2)
    scale = scales[first] if first else None
    alike = (radii == (settings.radius, scale.radius if scale else np.inf)).all()
    return Radii(scale, None if alike else radii)


def _unsigned(scale: VerticalScale) -> object:
    """A bare number on an axis of depths and one in metres differ only in which way is up."""
    return {name: replace(own, factor=abs(own.factor)) for name, own in scale.measures.items()}
