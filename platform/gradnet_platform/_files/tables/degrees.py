"""Attributes called x and y that are longitude and latitude."""

from collections.abc import Mapping

import numpy as np

from gradnet_core._internal import LATITUDES, Array, as_floats
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source


def with_degrees(data: Mapping[str, Array]) -> dict[str, Array]:
    """The attributes with x and y as longitude and latitude too, which then give the distances."""
    axes = _axes(data)
    return {**data, "longitude": axes[0], "latitude": axes[1]} if axes else dict(data)


def with_coordinates(data: Mapping[str, Array], source: Source[FileOptions]) -> Mapping[str, Array]:
    """The attributes as the option `coordinates` has them. Without it, degrees get a note."""
    stated, axes = source.options.coordinates, _axes(data)
    if stated == "degrees":
        if not axes and not any(name.lower() in LATITUDES for name in data):
            raise source.fault("`coordinates`: the nodes have no x and y.")
        return with_degrees(data)
    if stated is None and axes and _like_degrees(np.stack(axes, axis=1)):
        source.note(
            "x and y look like longitude and latitude in degrees, but distances treat them as a "
            "plane. Set `coordinates` to degrees for kilometres on the Earth, or to plane."
        )
    return data


def _axes(data: Mapping[str, Array]) -> list[Array]:
    """x and y, unless there is a latitude already."""
    by_lower = {name.strip().lower(): column for name, column in data.items()}
    if by_lower.keys() & LATITUDES or not by_lower.keys() >= {"x", "y"}:
        return []
    return [as_floats(by_lower[axis]) for axis in "xy"]


def _like_degrees(points: Array) -> bool:
    """Whether points have decimals and lie on the globe, further from 0, 0 than from each other."""
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 2 or (np.abs(points) > [180, 90]).any():
        return False
    precise = ~np.isclose(points, points.round(1), rtol=0, atol=1e-9)
    away = np.abs(points.mean(axis=0)).max()
    return bool(precise.mean() >= 0.5 and away > max(np.ptp(points, axis=0).max(), 2))
