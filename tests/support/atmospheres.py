"""One analytic atmosphere over mountains, and the files that several models would write of it.

It is isothermal in the virtual temperature, so the pressure falls exactly exponentially with altitude.
Member k differs in its wind, and in its temperature where a humidity makes up for that.
"""

import numpy as np

from tests.support.files import EAST, NORTH

GRAVITY, VIRTUAL = 9.80665, 280.0
SCALE = 287.04 * VIRTUAL / GRAVITY
EDGES = np.linspace(1, 0.2, 21)  # as shares of the surface pressure, from the ground up
LAYERS = np.sqrt(EDGES[1:] * EDGES[:-1])


def ground(lon, lat):
    return 1000 + 600 * np.sin(np.radians(lon)) * np.cos(np.radians(lat)) + 5 * lat


def pressure(altitude):
    return 1e5 * np.exp(-altitude / SCALE)


def humidity(altitude, k=1.5):
    return 0.012 - 7e-7 * altitude + 1e-4 * (k - 1.5)


def temperature(altitude, k=1.5):
    return VIRTUAL / (1 + 0.608 * humidity(altitude, k))


def wind(lon, lat, altitude, k=1.5):
    """A solid rotation about a tilted axis, which is smooth at the poles."""
    lon, lat, speed = np.radians(lon), np.radians(lat), 10 + altitude / 500 + k - 1.5
    return speed * (0.6 * np.cos(lat) + 0.8 * np.cos(lon) * np.sin(lat)), -0.8 * speed * np.sin(lon)


def altitudes(lon, lat, shares):
    return ground(lon, lat) - SCALE * np.log(shares).reshape(-1, *[1] * np.ndim(lon))


def truth(variable, lon, lat, altitude):
    east, north = wind(lon, lat, altitude)
    return {
        "air_temperature": temperature(altitude),
        "specific_humidity": humidity(altitude),
        "eastward_wind": east,
        "northward_wind": north,
        "wind_speed": np.hypot(east, north),
        "surface_air_pressure": pressure(altitude),
    }[variable]


def _positions(space):
    x, y, z = np.moveaxis(space, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _along(place, j, i, dj, di, k):
    """Return the wind's projection on a grid line, and that line's angle."""
    lon, lat = place(j, i)
    ahead = place(j + 1e-5 * dj, i + 1e-5 * di)
    angle = np.arctan2(ahead[1] - lat, ((ahead[0] - lon + 180) % 360 - 180) * np.cos(np.radians(lat)))
    east, north = wind(lon, lat, altitudes(lon, lat, LAYERS), k)
    return east * np.cos(angle) + north * np.sin(angle), angle


def polar_stereographic(j, i):
    """The grid is turned by about 70 degrees, and crosses the date line."""
    x, y = 0.36 + 0.004 * (i - 4), -0.13 + 0.004 * (j - 4)
    return (np.degrees(np.arctan2(y, x)) + 20 + 360) % 360 - 180, 90 - 2 * np.degrees(
        np.arctan(np.hypot(x, y))
    )


def wrf(k):
    place, flat = polar_stereographic, "south_north west_east"
    j, i = np.mgrid[:8, :9]
    lon, lat = place(j, i)
    z, edges = altitudes(lon, lat, LAYERS), altitudes(lon, lat, EDGES)
    p, ratio = pressure(z), humidity(z, k) / (1 - humidity(z, k))
    theta, angle = temperature(z, k) * (1e5 / p) ** (2 / 7), _along(place, j, i, 0, 1, k)[1]
    layered = {"P": p - 8e4, "PB": 8e4 + 0 * p, "QVAPOR": ratio, "T": theta - 300}
    layered["THM"] = theta * (1 + 461.6 / 287 * ratio) - 300
    surface = {
        "HGT": edges[0],
        "PSFC": pressure(edges[0]),
        "SINALPHA": np.sin(angle),
        "COSALPHA": np.cos(angle),
    }
    fields = {name: (f"bottom_top {flat}", values) for name, values in layered.items()}
    fields |= {name: (flat, values) for name, values in surface.items()}
    fields |= dict.fromkeys(("PH", "PHB"), (f"bottom_top_stag {flat}", 9.81 * edges / 2))
    fields |= {"XLONG": (flat, lon, EAST), "XLAT": (flat, lat, NORTH)}
    for name, dims, dj, di in (("U", f"{flat}_stag", 0, 1), ("V", "south_north_stag west_east", 1, 0)):
        j, i = np.mgrid[: 8 + dj, : 9 + di] - np.array([dj, di])[:, None, None] / 2
        fields[name] = (f"bottom_top {dims}", _along(place, j, i, dj, di, k)[0])
        fields |= {
            f"XLONG_{name}": (dims, place(j, i)[0], EAST),
            f"XLAT_{name}": (dims, place(j, i)[1], NORTH),
        }
    return fields


def _columns(lon, lat, k):
    """Return what the models that count from the top down hold, with the level first."""
    z, edges = altitudes(lon, lat, LAYERS[::-1]), altitudes(lon, lat, EDGES[::-1])
    return z, edges, temperature(z, k), humidity(z, k), *wind(lon, lat, z, k)


LON, LAT = np.arange(0.0, 360, 4), np.arange(30.0, 55, 4)
GLOBE = {"lon": ("lon", LON, EAST), "lat": ("lat", LAT, NORTH)}


def cam(k, a=1.0):
    """An initial file of the finite-volume core. The top layer's pressure is all in hyam."""
    lon, lat = np.meshgrid(LON, LAT)
    _, edges, t, q, *_ = _columns(lon, lat, k)
    u, v = _columns(lon[1:], lat[1:] - 2, k)[4], _columns(lon - 2, lat, k)[5]
    first = np.where(np.arange(20) == 0, 0.18, 0)
    return GLOBE | {
        "slon": ("slon", LON - 2, EAST),
        "slat": ("slat", LAT[1:] - 2, NORTH),
        "lev": ("lev", 1000 * LAYERS[::-1], {"units": "hPa", "long_name": "hybrid level at midpoints"}),
        "hyam": ("lev", first * a),
        "hybm": ("lev", LAYERS[::-1] * (first == 0)),
        "PS": ("lat lon", pressure(edges[-1]), {"units": "Pa"}),
        "PHIS": ("lat lon", GRAVITY * edges[-1]),
        "T": ("lev lat lon", t, {"units": "K"}),
        "Q": ("lev lat lon", 1000 * q, {"units": "g/kg"}),
        "US": ("lev slat lon", u, {"units": "m/s"}),
        "VS": ("lev lat slon", v, {"units": "m/s"}),
    }


def on_globe(k, dim, names):
    """`names` are those of the temperature, humidity, winds, surface pressure, ground and thickness in Pa."""
    _, edges, *layered = _columns(*np.meshgrid(LON, LAT), k)
    fields = [*layered, pressure(edges[-1]), edges[-1], np.diff(pressure(edges), axis=0)]
    dims = {2: "lat lon", 3: f"{dim} lat lon"}
    return GLOBE | {name: (dims[own.ndim], own) for name, own in zip(names.split(), fields, strict=False)}


def cube_face(tile):
    axes = np.roll(np.eye(3), tile % 3, axis=1) * (1 if tile < 3 else np.array([[-1], [1], [-1]]))

    def place(j, i):
        x, y = (np.tan(np.pi / 2 * ((own + 0.5) / 24 - 0.5))[..., None] for own in (i, j))
        return _positions(axes[0] + x * axes[1] + y * axes[2])

    return place


def fv3_tile(tile, k):
    """Return the variables of fv_core.res and of fv_tracer.res. The model's top is at 0 Pa."""
    place, cells = cube_face(tile), "zaxis_1 yaxis_2 xaxis_1"
    _, edges, t, q, *_ = _columns(*place(*np.mgrid[:24, :24]), k)
    delp = np.diff(pressure(edges), axis=0)
    delp[0] = pressure(edges[1])
    j, i = np.mgrid[:25, :25]
    u, v = _along(place, j - 0.5, i, 0, 1, k)[0], _along(place, j, i - 0.5, 1, 0, k)[0]
    levels = {"zaxis_1": ("zaxis_1", np.arange(1.0, 21))}
    core = {"T": (cells, t), "delp": (cells, delp), "phis": ("yaxis_2 xaxis_1", GRAVITY * edges[-1])}
    core |= {
        "u": ("zaxis_1 yaxis_1 xaxis_1", u[::-1, :, :24]),
        "v": ("zaxis_1 yaxis_2 xaxis_2", v[::-1, :24]),
    }
    return levels | core, levels | {"sphum": ("zaxis_1 yaxis_1 xaxis_1", q)}


def mesh():
    """Return the positions of a patch of points."""
    j, i = np.mgrid[:9, :9]
    return (20 + 0.5 * (i + j % 2 / 2)).ravel(), (40 + 0.4 * j).ravel()


def mpas(k):
    lon, lat = mesh()
    z, edges, layered = altitudes(lon, lat, LAYERS), altitudes(lon, lat, EDGES), "nCells nVertLevels"
    p, ratio = pressure(z), humidity(z, k) / (1 - humidity(z, k))
    east, north = wind(lon, lat, z, k)
    fields = {"theta": temperature(z, k) * (1e5 / p) ** (2 / 7), "rho": p / (287 * VIRTUAL) / (1 + ratio)}
    fields |= {"qv": ratio, "uReconstructZonal": east, "uReconstructMeridional": north}
    return {name: (layered, own.T) for name, own in fields.items()} | {
        "lonCell": ("nCells", np.radians(lon)),
        "latCell": ("nCells", np.radians(lat)),
        "lonEdge": ("nEdges", np.radians(lon[1:] + lon[:-1]) / 2),
        "latEdge": ("nEdges", np.radians(lat[1:] + lat[:-1]) / 2),
        "cellsOnEdge": ("nEdges TWO", np.arange(1, 81, dtype=np.int32)[:, None] + np.int32([0, 1])),
        "u": ("nEdges nVertLevels", east.T[1:]),
        "zgrid": ("nCells nVertLevelsP1", edges.T),
        "surface_pressure": ("nCells", pressure(edges[0])),
    }


def icon(k):
    lon, lat = mesh()
    z, edges, *layered = _columns(lon, lat, k)
    numbers = {"standard_name": "height", "long_name": "generalized_height", "axis": "Z"}
    fields = dict(zip(("temp", "qv", "u", "v", "pres"), (*layered, pressure(z)), strict=True))
    return {name: ("height_2 ncells", own) for name, own in fields.items()} | {
        "clon": ("ncells", np.radians(lon), {"units": "radian", "standard_name": "longitude"}),
        "clat": ("ncells", np.radians(lat), {"units": "radian", "standard_name": "latitude"}),
        "height": ("height", np.arange(1.0, 22), numbers),
        "height_2": ("height_2", np.arange(1.0, 21), numbers),
        "z_ifc": ("height ncells", edges),
        "w": ("height ncells", 0 * edges + k),
        "pres_sfc": ("ncells", pressure(edges[-1])),
    }
