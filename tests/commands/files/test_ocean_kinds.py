"""Made-up files of the kinds that the reference data lack. Fields are linear, so the answers are exact."""

import gsw
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.errors import InputError
from parsmenkf.state.conventions import built_in, recognised
from parsmenkf.state.header import Header, Variable
from tests.support.files import EAST, NORTH, analyze, write_job, write_members, write_nc

TURN = np.radians(30)
J, I = np.mgrid[:5, :6]  # noqa: E741
K = np.s_[:, None, None]
POTENTIAL, SALINITY = "sea_water_potential_temperature", "sea_water_salinity"
EASTWARD, NORTHWARD = "eastward_sea_water_velocity", "northward_sea_water_velocity"
U, V = 0.3 * np.cos(TURN) + 0.1 * np.sin(TURN), 0.1 * np.cos(TURN) - 0.3 * np.sin(TURN)  # 0.3 east, 0.1 north


def place(i, j):
    """A turned grid on the equator, across the date line."""
    lon = 179.98 + (i * np.cos(TURN) - j * np.sin(TURN)) / 100
    return (lon + 180) % 360 - 180, (i * np.sin(TURN) + j * np.cos(TURN)) / 100


def predict(folder, variables, rows, grid=None, attributes=None, **flags):
    """Each row is a variable, a position and a depth. Rejected rows give NaN."""
    lines = [",".join(map(str, (*row, 0, 100))) for row in rows]
    (folder / "obs.csv").write_text("\n".join(["variable,lon,lat,depth,value,error", *lines]))
    if grid:
        flags["grid"] = str(write_nc(folder / "grid.nc", grid))
    members = write_members(folder, lambda k: variables(k - 0.5), count=2, attributes=attributes)
    result = analyze(folder, ensemble=members, obs=str(folder / "obs.csv"), **flags)
    return np.where(np.array(result.column("status")) == "used", result.column("prior_mean"), np.nan), result


def mom6(layer, symmetric=True):
    h = np.array([10, 1e-3, 20, 40, 1e-10])[K] + 0 * I
    h[:, :, 5] = 1e-10
    temp = np.where(h > 1, 20 - (h.cumsum(axis=0) - h / 2) / 10, -99)
    more = int(symmetric)
    return lambda e: {
        "Layer": ("Layer", *layer),
        "lonh": ("lonh", np.arange(6.0), EAST),
        "lath": ("lath", np.arange(5.0), NORTH),
        "lonq": ("lonq", np.arange(6.0 + more) + 0.5 - more, EAST),
        "latq": ("latq", np.arange(5.0 + more) + 0.5 - more, NORTH),
        "h": ("Layer lath lonh", h, {"units": "m"}),
        "Temp": ("Layer lath lonh", temp + e, {"units": "degC"}),
        "Salt": ("Layer lath lonh", 35 + 0 * h, {"units": "PPT"}),
        "u": ("Layer lath lonq", np.full((5, 5, 6 + more), U + e)),
        "v": ("Layer latq lonh", np.full((5, 5 + more, 6), V)),
    }


NOMINAL = (np.arange(1.0, 6), {"units": "meter", "positive": "up"})
DENSITIES = (np.arange(1025.0, 1030), {"units": "kg m-3", "positive": "up"})
GEOMETRY = {"geolon": ("lath lonh", place(I, J)[0]), "geolat": ("lath lonh", place(I, J)[1])}


@pytest.mark.parametrize(("layer", "symmetric"), [(NOMINAL, True), (DENSITIES, False)])
@pytest.mark.long
def test_that_mom6s_depths_come_from_its_thicknesses_past_vanished_layers(tmp_path, layer, symmetric):
    at = place(1.5, 2.25)
    rows = [(POTENTIAL, *at, depth) for depth in (2, 12, 35, 80)] + [(POTENTIAL, *place(4.9, 2), 12)]
    rows += [(POTENTIAL, *place(4.2, 2), 12), (EASTWARD, *at, 12), (NORTHWARD, *at, 12)]
    local = {"filter": "letkf", "radius": 5, "vertical_radius": "20 m"}

    found, result = predict(tmp_path, mom6(layer, symmetric), rows, GEOMETRY, **local)

    assert_allclose(found, [19.5, 18.8, 16.5, np.nan, np.nan, 18.8, 0.3, 0.1], atol=1e-5)
    assert not result.warned("vertical") and not result.warned("grid")


def test_that_a_depth_is_not_sought_among_densities(tmp_path):
    def variables(e):
        return {name: own for name, own in mom6(DENSITIES)(e).items() if name != "h"}

    with pytest.raises(InputError, match="no 'h'"):
        predict(tmp_path, variables, [(POTENTIAL, 1, 1, 1026)])


S = (np.arange(6) - 5.5) / 6
TOP = (1 - np.cosh(5 * S)) / (np.cosh(5) - 1)
NEW, OLD = (np.exp(0.4 * TOP) - 1) / (1 - np.exp(-0.4)), 0.6 * np.sinh(5 * S) / np.sinh(5)
OLD = OLD + 0.4 * (np.tanh(5 * (S + 0.5)) / (2 * np.tanh(2.5)) - 0.5)
H = 100.0 + 20 * I


def croco(heights, levels=""):
    def held(dims, values, size=2):
        """The second of a restart's time levels is the current one."""
        if not levels:
            return dims, values
        name = "two" if size == 2 else "three"
        return f"{name} {dims}", np.stack([values + 7, values] if size == 2 else [values] * 3)

    return lambda e: {
        "lon_rho": ("eta_rho xi_rho", place(I, J)[0]),
        "lat_rho": ("eta_rho xi_rho", place(I, J)[1]),
        "mask_rho": ("eta_rho xi_rho", 1.0 * (I < 5)),
        "angle": ("eta_rho xi_rho", TURN + 0 * H),
        "h": ("eta_rho xi_rho", H),
        "nstp": ("", np.int32(2)),
        "zeta": held("eta_rho xi_rho", 2 + 0 * H, 3),
        "temp": held("s_rho eta_rho xi_rho", 20 - (2 - heights) / 10 + e),
        "salt": held("s_rho eta_rho xi_rho", 35 + 0 * heights),
        "u": held("s_rho eta_rho xi_u", np.full((6, 5, 5), U + e)),
        "v": held("s_rho eta_v xi_rho", np.full((6, 4, 6), V)),
    }


Z2 = 2 + (2 + H) * (10 * S[K] + NEW[K] * H) / (10 + H)
Z1 = 10 * (S - OLD)[K] + OLD[K] * H
Z1 = Z1 + 2 * (1 + Z1 / H)
STRETCHED = {"theta_s": 5.0, "theta_b": 0.4, "hc": 10.0}


@pytest.mark.parametrize(
    ("variables", "attributes"),
    [
        (croco(Z2), {**STRETCHED, "VertCoordType": "NEW"}),
        (croco(Z1), {**STRETCHED, "CPP-options": "SOLVE3D"}),
        (croco(Z2), {"hc": 10.0, "Cs_r": NEW, "VertCoordType": "SM09"}),
        (croco(Z2, "two"), {**STRETCHED, "Vtransform": 2, "Vstretching": 4}),
    ],
    ids=["CROCO", "old CROCO", "UCLA", "perfect restart"],
)
@pytest.mark.long
def test_that_the_roms_family_is_read_from_its_global_attributes(tmp_path, variables, attributes):
    at, top = place(1.5, 2.25), variables(0)["temp"][1][..., -1, 2, 1].min()
    rows = [(POTENTIAL, *at, 40), ("sea_water_temperature", *at, 40), (EASTWARD, *at, 9), (NORTHWARD, *at, 9)]
    rows += [("sea_surface_temperature", *place(1, 2), ""), ("sea_surface_height", *at, "")]
    rows += [(POTENTIAL, *place(4.9, 2), 40)]
    local = {"filter": "letkf", "radius": 5, "vertical_radius": "20 m"}

    found, _ = predict(tmp_path, variables, rows, None, attributes, **local)

    in_situ = gsw.pt_from_t(35.165, 16, 0, gsw.p_from_z(-40, 0))
    assert_allclose(found, [16, in_situ, 0.3, 0.1, top, 2, np.nan], atol=2e-4)


def stretched(kind):
    """Return s and C, as ROMS's set_scoord defines them."""
    k, n = np.arange(6) + 0.5, 6
    if kind == 2:
        weight = (S + 1) * (1 + (1 - (S + 1)))
        return S, weight * TOP + (1 - weight) * (np.sinh(0.4 * (S + 1)) / np.sinh(0.4) - 1)
    if kind == 3:
        bottom, top = (np.log(np.cosh(3 * x)) / np.log(np.cosh(3)) for x in ((S + 1) ** 0.4, (-S) ** 5))
        weight = (1 - np.tanh(3 * (S + 0.5))) / 2
        return S, weight * (bottom - 1) - (1 - weight) * top
    s = -(k * k - 2 * k * n + k + n * n - n) / (n * n - n) - 0.01 * (k * k - k * n) / (1 - n)
    return s, (np.exp(0.4 * (1 - np.cosh(5 * s)) / (np.cosh(5) - 1)) - 1) / (1 - np.exp(-0.4))


@pytest.mark.parametrize(("kind", "numbered"), [(2, False), (3, True), (5, False)])
@pytest.mark.long
def test_that_each_stretching_of_roms_is_worked_out_without_its_curve(tmp_path, kind, numbered):
    s, curve = stretched(kind)
    fields = croco(2 + (2 + H) * (10 * s[K] + curve[K] * H) / (10 + H))
    axis = {"s_rho": ("s_rho", np.arange(1.0, 7))} if numbered else {}
    said = {**STRETCHED, "Vtransform": 2, "Vstretching": kind}

    found, _ = predict(tmp_path, lambda e: fields(e) | axis, [(POTENTIAL, *place(1, 2), 20)], None, said)

    assert_allclose(found, 18, atol=1e-5)


def test_that_a_roms_file_without_its_top_layers_gives_no_surface_temperature(tmp_path):
    def variables(e):
        kept = {n: (dims, own[:4] if "s_rho" in dims else own) for n, (dims, own) in croco(Z2)(e).items()}
        return kept | {"s_rho": ("s_rho", S[:4])}

    rows = [(POTENTIAL, *place(1, 2), 40), ("sea_surface_temperature", *place(1, 2), "")]

    found, _ = predict(tmp_path, variables, rows, None, {**STRETCHED, "VertCoordType": "NEW"})

    assert_allclose(found, [16, np.nan])


@pytest.mark.parametrize(
    ("layers", "held", "said", "depth", "top"),
    [
        (slice(0, 6), {"Cs_r": NEW}, {}, True, True),
        (slice(2, 6), {"Cs_r": NEW}, {}, False, True),
        (slice(0, 3), {"Cs_r": NEW}, {}, False, False),
        (slice(2, 6), {}, {"Cs_r": NEW}, False, False),
        (slice(2, 6), {}, {"history": "ncks -d s_rho,2,5 his.nc"}, False, False),
        (slice(0, 6), {}, {"history": "ncks -d s_rho,0,5 his.nc"}, True, True),
        (slice(2, 6), {"s_rho": np.arange(1.0, 7)}, {}, False, True),
    ],
)
def test_that_layers_are_not_counted_in_a_roms_file_that_was_cut(tmp_path, layers, held, said, depth, top):
    def variables(e):
        every = croco(Z2)(e) | {name: ("s_rho", values) for name, values in held.items()}
        return {n: (dims, own[layers] if "s_rho" in dims else own) for n, (dims, own) in every.items()}

    rows = [(POTENTIAL, *place(1, 2), 20), ("sea_surface_temperature", *place(1, 2), "")]

    found, _ = predict(tmp_path, variables, rows, None, {**STRETCHED, "VertCoordType": "NEW", **said})

    surface = croco(Z2)(0)["temp"][1][-1, 2, 1]
    assert_allclose(found, [18 if depth else np.nan, surface if top else np.nan])


def test_that_a_vertical_radius_is_refused_where_no_cell_has_a_depth(tmp_path):
    def variables(e):
        every = croco(Z2)(e) | {"Cs_r": ("s_rho", NEW)}
        return {n: (dims, own[2:] if "s_rho" in dims else own) for n, (dims, own) in every.items()}

    rows, said = [("sea_surface_temperature", *place(1, 2), "")], {**STRETCHED, "VertCoordType": "NEW"}
    with pytest.raises(InputError, match="undefined in every cell"):
        predict(tmp_path, variables, rows, None, said, filter="letkf", radius=5, vertical_radius="20 m")


def test_that_a_job_can_give_the_s_of_a_roms_file_that_was_cut(tmp_path):
    def variables(e):
        return {n: (dims, own[2:] if "s_rho" in dims else own) for n, (dims, own) in croco(Z2)(e).items()}

    job = write_job(tmp_path, "[ensemble.derived]\ns_rho = '(index(s_rho) + 2.5) / 6 - 1'")
    said = {**STRETCHED, "VertCoordType": "NEW", "Cs_r": NEW}

    found, _ = predict(tmp_path, variables, [(POTENTIAL, *place(1, 2), 20)], None, said, job=job)

    assert_allclose(found, 18)


def test_that_a_grid_file_of_another_size_is_not_passed_over_in_silence(tmp_path):
    grid = {name: (dims, own[:4, :4]) for name, (dims, own) in GEOMETRY.items()}

    _, result = predict(tmp_path, mom6(NOMINAL), [(POTENTIAL, 1, 1, 12)], grid)

    assert result.warned("lath has 4 points")


@pytest.mark.long
def test_that_a_transform_is_asked_for_and_a_job_can_give_it(tmp_path):
    given = (tmp_path, croco(Z2), [(POTENTIAL, *place(1, 2), 40)], None, {"hc": 10.0, "Cs_r": NEW})
    with pytest.raises(InputError, match=r"depth cannot be worked out.*no 'Vtransform'"):
        predict(*given)

    found, _ = predict(*given, job=write_job(tmp_path, "[ensemble.derived]\nVtransform = 2"))

    assert_allclose(found, 16)


def test_that_roms_on_z_levels_is_read_on_its_axis(tmp_path):
    def variables(e):
        kept = {name: own for name, own in croco(Z2)(e).items() if name.endswith("_rho")}
        z = np.array([-5.0, -25])
        return {**kept, "z_slice": ("z_slice", z), "temp_slice": ("z_slice eta_rho xi_rho", z[K] + e + 0 * H)}

    assert_allclose(predict(tmp_path, variables, [(POTENTIAL, *place(1, 2), 10)])[0], -10)


BOTTOM, E3W = np.where(I == 5, 0, np.where(J < 2, 2, 4)), np.array([10.0, 10, 20, 40])
WET, GDEPT = np.arange(4)[K] < BOTTOM, np.array([5.0, 15, 35, 75])
DOMAIN = {
    **{
        f"{name}{point}": ("y x", values)
        for point, (i, j) in {"t": (0, 0), "u": (0.5, 0), "v": (0, 0.5)}.items()
        for name, values in zip(("glam", "gphi"), place(I + i, J + j), strict=True)
    },
    "top_level": ("y x", np.minimum(BOTTOM, 1).astype("i4")),
    "bottom_level": ("y x", BOTTOM.astype("i4")),
    "e3w_0": ("z y x", E3W[K] + 0 * I),
}


def nemo(**more):
    """The currents are linear along the rows, so half a cell matters."""
    return lambda e: {
        "nav_lon": ("y x", place(I, J)[0]),
        "nav_lat": ("y x", place(I, J)[1]),
        "nav_lev": ("nav_lev", GDEPT),
        "tn": ("nav_lev y x", WET * (20 - GDEPT[K] / 10 + e)),
        "tb": ("nav_lev y x", WET * (9 + e)),
        "sn": ("nav_lev y x", WET * 35.0),
        "un": ("nav_lev y x", WET * (U * (I + 0.5) + e)),
        "vn": ("nav_lev y x", WET * V * I),
        "sshn": ("y x", WET[0] * 0.25),
        **{name: ("", value) for name, value in more.items()},
    }


@pytest.mark.parametrize("grid", [DOMAIN, None])
def test_that_a_nemo_restart_is_read_with_its_domain_or_alone(tmp_path, grid):
    at = place(2, 3)
    rows = [(POTENTIAL, *at, 50), (POTENTIAL, *place(2, 0.5), 50), (POTENTIAL, *place(4.9, 3), 10)]
    rows += [(EASTWARD, *at, 10), (NORTHWARD, *at, 10), ("sea_surface_height", *place(4.4, 3), "")]

    found, result = predict(tmp_path, nemo(), rows, grid, filter="letkf", radius=5, vertical_radius="20 m")

    assert_allclose(found, [15, np.nan, np.nan, 0.6, 0.2, 0.25], atol=1e-5)
    assert_array_equal(result.members("tn")[:, ~WET], 0)


@pytest.mark.parametrize(("more", "flags"), [({"neos": -1.0}, {}), ({}, {"conventions": "nemo_teos10"})])
def test_that_nemos_teos_10_is_converted(tmp_path, more, flags):
    at, p = place(2, 3), gsw.p_from_z(-35, 0)
    rows = [(name, *at, 35) for name in (POTENTIAL, "sea_water_temperature", SALINITY)]

    found, _ = predict(tmp_path, nemo(**more), rows, DOMAIN, **flags)

    expected = gsw.pt_from_CT(35, 16.5), gsw.t_from_CT(35, 16.5, p), gsw.SP_from_SA(35, p, *at)
    assert_allclose(found, expected, atol=2e-4)


# Four by four squares, but for the second of the second row. The last is cut into two triangles.
VERTICES = np.array([(i, j) for j in range(5) for i in range(5)], float)
SQUARES = [[n, n + 1, n + 6, n + 5] for n in range(18) if n % 5 < 4 and n != 6]
CELLS = np.array([*SQUARES, [18, 19, 24, -1], [18, 24, 23, -1]])
CENTRES = np.array([VERTICES[cell[cell >= 0]].mean(axis=0) for cell in CELLS])
ON_MESH = [(3.2, 0.7), (1.5, 1.5), (3.8, 3.3)]


def ugrid(start=0, transposed=False):
    table = np.where(CELLS < 0, -999, CELLS + start).astype("i4")
    described = {"_FillValue": -999} | ({"start_index": start} if start else {})
    topology = {"cf_role": "mesh_topology", "node_coordinates": "nx ny", "face_node_connectivity": "faces"}
    return {
        "mesh": ("", np.int32(0), topology),
        "nx": ("n", VERTICES[:, 0], EAST),
        "ny": ("n", VERTICES[:, 1], NORTH),
        "faces": ("c f", table.T, described) if transposed else ("f c", table, described),
    }


@pytest.mark.parametrize(("start", "transposed"), [(0, False), (1, True)])
def test_that_ugrid_places_values_at_nodes_and_faces_and_leaves_holes(tmp_path, start, transposed):
    def variables(e):
        return {"a": ("n", VERTICES @ [1, 2] + e, {"mesh": "mesh"}), "b": ("f", CENTRES @ [1, 2] + e)}

    rows = [("a", *at, "") for at in ON_MESH] + [("b", *at, "") for at in ON_MESH[:2]]

    found, _ = predict(tmp_path, variables, rows, ugrid(start, transposed), filter="letkf", radius=300)

    assert_allclose(found, [4.6, np.nan, 10.4, 4.6, np.nan], atol=0.01)


def test_that_cf_bounds_give_a_mesh_its_cells(tmp_path):
    corners = VERTICES[np.where(CELLS < 0, CELLS[:, :1], CELLS)]

    def variables(e):
        return {
            "lon": ("f", CENTRES[:, 0], {**EAST, "bounds": "lon_bnds"}),
            "lat": ("f", CENTRES[:, 1], {**NORTH, "bounds": "lat_bnds"}),
            "lon_bnds": ("f c", corners[..., 0]),
            "lat_bnds": ("f c", corners[..., 1]),
            "b": ("f", CENTRES @ [1, 2] + e),
        }

    found, _ = predict(tmp_path, variables, [("b", *at, "") for at in [*ON_MESH[:2], (0.1, 0.5)]])

    assert_allclose(found, [4.6, np.nan, 1.5], atol=0.01)


def test_that_a_table_of_another_mesh_is_refused_only_if_the_job_names_it(tmp_path):
    def variables(e):
        return {**ugrid(), "faces": ("f c", (CELLS + 50).astype("i4")), "a": ("n", VERTICES @ [1, 2] + e)}

    rows = [("a", 3.2, 0.7, "")]
    assert_allclose(predict(tmp_path, variables, rows)[0], 4.6, atol=0.01)
    with pytest.raises(InputError, match=r"mem1.nc, variable faces names vertices from 49 to 74"):
        predict(tmp_path, variables, rows, job=write_job(tmp_path, "ensemble.coordinates.a.cells = 'faces'"))


def test_that_mpas_oceans_layers_end_at_its_bottom_level(tmp_path):
    thickness, levels = np.tile([10.0, 20, 40], (len(CELLS), 1)), np.where(CENTRES[:, 1] > 2, 2, 3)
    wet = np.arange(3) < levels[:, None]

    def variables(e):
        places = {"Cell": ("nCells", CENTRES), "Vertex": ("nVertices", VERTICES)}
        return {
            **{
                f"{axis}{name}": (dim, np.radians(points[:, column]))
                for name, (dim, points) in places.items()
                for column, axis in enumerate(("lon", "lat"))
            },
            "verticesOnCell": ("nCells maxEdges", np.where(CELLS < 0, 1, CELLS + 1).astype("i4")),
            "nEdgesOnCell": ("nCells", (CELLS >= 0).sum(axis=1).astype("i4")),
            "maxLevelCell": ("nCells", levels.astype("i4")),
            "layerThickness": ("nCells nVertLevels", np.where(wet, thickness, -1e34)),
            "temperature": ("nCells nVertLevels", np.where(wet, np.array([19.5, 18, 15]) + e, -1e34)),
        }

    rows = [
        (POTENTIAL, 3.2, 0.7, 40),
        (POTENTIAL, 1, 3, 40),
        (POTENTIAL, 1, 3, 15),
        (POTENTIAL, 1.5, 1.5, 15),
    ]

    assert_allclose(predict(tmp_path, variables, rows)[0], [16, np.nan, 18.5, np.nan])


PUDDLE = """
name = "Puddle"
include = "sea"
fixed = ["floor"]

[coordinates.across]
lon = "east"
lat = "north"

[coordinates.down]
depth = "floor * (index(down) + 0.5) / 4"
mask = "index(down) < wet_layers"

[derived]
_potential = "warmth"
"""


def test_that_one_file_outside_the_package_describes_a_model(tmp_path):
    def variables(e):
        return {
            "east": ("along across", 1.0 * I),
            "north": ("along across", 1.0 * J),
            "floor": ("along across", H + e),
            "wet_layers": ("along across", np.where(J > 2, 2, 4).astype("i4")),
            "warmth": ("down along across", 293.15 - (H + e) * (np.arange(4)[K] + 0.5) / 40, {"units": "K"}),
        }

    (tmp_path / "puddle.toml").write_text(PUDDLE)
    rows = [("sea_water_temperature", 1.5, 1, 70), ("sea_water_temperature", 1.5, 3.5, 70)]

    found, result = predict(tmp_path, variables, rows, conventions=str(tmp_path / "puddle.toml"))

    assert_allclose(found, [13, np.nan])
    assert_array_equal(result.members("floor"), [H - 0.5, H + 0.5])


def standard(e):
    axes = {"lon": ("lon", [0.0, 1], EAST), "lat": ("lat", [0.0, 1], NORTH)}
    described = {
        "a": (10, POTENTIAL, "degC"),
        "b": (35, SALINITY, "psu"),
        "c": (290, "sea_surface_temperature", "K"),
    }
    return {
        **axes,
        "depth": ("depth", [1000.0, 3000], {"units": "m"}),
        **{
            name: ("depth lat lon", np.full((2, 2, 2), value + e), {"standard_name": meaning, "units": units})
            for name, (value, meaning, units) in described.items()
        },
    }


@pytest.mark.parametrize(("flags", "warmer"), [({}, True), ({"conventions": "none"}, False)])
def test_that_standard_names_alone_give_in_situ_temperature_and_keep_stored_units(tmp_path, flags, warmer):
    rows = [("sea_water_temperature", 0, 0, 3000), ("sea_surface_temperature", 0, 0, 1000)]

    found, _ = predict(tmp_path, standard, rows, **flags)

    in_situ = gsw.pt_from_t(35.165, 10, 0, gsw.p_from_z(-3000, 0))
    assert_allclose(found, [in_situ if warmer else 10, 290], atol=1e-3)


def test_that_a_channel_closes_in_longitude_and_refuses_a_radius(tmp_path):
    def variables(e):
        return {
            "lon": ("lon", 5.0 * I[0], EAST),
            "lat": ("lat", 1.0 * J[:, 0], NORTH),
            "t": ("lat lon", I + e),
        }

    given = (tmp_path, variables, [("t", 26, 1, "")])
    job = write_job(tmp_path, "ensemble.period.lon = 30")

    assert_allclose(predict(*given, job=job)[0], 4)
    with pytest.raises(InputError, match="seam"):
        predict(*given, job=job, filter="letkf", radius=100)


def flat(**more):
    axes = {"lon": ("lon", 1.0 * I[0], EAST), "lat": ("lat", 1.0 * J[:, 0], NORTH)}
    return lambda e: {**axes, "a": ("lat lon", I + e), "b": ("lat lon", J + e), **more}


def test_that_a_masks_own_codes_come_before_its_standard_name(tmp_path):
    said = {"option_0": "land", "standard_name": "land_binary_mask"}

    found, _ = predict(
        tmp_path, flat(mask_rho=("lat lon", 1.0 * (I > 1), said)), [("a", i, 1, "") for i in (0, 3)]
    )

    assert_allclose(found, [np.nan, 3])


def test_that_codes_stored_as_reals_are_not_analysed(tmp_path):
    def variables(e):
        return flat(
            kind=("lat lon", 0 * I + e + 0.5, {"flag_values": [0.0, 1]}), icemask=("lat lon", 0 * I + e + 0.5)
        )(e)

    _, result = predict(tmp_path, variables, [("a", 3, 1, "")])

    assert set(result.members("kind").flat) == set(result.members("icemask").flat) == {0, 1}


def test_that_an_axis_keeps_its_units_when_the_grid_file_repeats_it(tmp_path):
    z = np.array([500.0, 5000])

    def variables(k):
        return flat(z=("z", z, {"units": "cm", "positive": "down"}), t=("z lat lon", z[K] + 0 * I + k - 0.5))(
            k
        )

    (tmp_path / "deep.csv").write_text("variable,lon,lat,depth (m),value,error\nt,1,1,30,0,1")
    grid = str(write_nc(tmp_path / "grid.nc", {"z": ("z", z)}))

    result = analyze(
        tmp_path,
        ensemble=write_members(tmp_path, variables, count=2),
        obs=str(tmp_path / "deep.csv"),
        grid=grid,
    )

    assert_allclose(result.column("prior_mean"), 3000)


TWO = {f"{a}_{p}": ("lat lon", 1.0 * v + k) for k, p in enumerate("tu") for a, v in (("lon", I), ("lat", J))}
SQUARE = {"p": ("j i", 1.0 * I[:, :5]), "q": ("j i", 1.0 * J[:, :5])}


@pytest.mark.parametrize(
    ("variables", "grid", "advice", "remedy", "row"),
    [
        (
            flat(),
            TWO,
            "coordinates.lon = { lon",
            'coordinates.lon = { lon = "lon_t", lat = "lat_t" }',
            (3, 1),
        ),
        (
            flat(),
            {"land_mask": ("lat lon", 1.0 * (I < 1))},
            "coordinates.lon = { mask",
            'coordinates.lon = { land = "land_mask" }',
            (3, 1),
        ),
        (
            lambda e: {"a": ("y x", I[:, :5] + e)},
            SQUARE,
            "same_dimensions",
            'same_dimensions = [["x", "i"], ["y", "j"]]\ncoordinates.x = { lon = "p", lat = "q" }',
            (3, 1),
        ),
        (
            lambda e: {**flat()(e), "a": ("n lat lon", np.stack([I + e, J]))},
            None,
            "select = { n = 0 }",
            "select = { n = 0 }",
            (3, 1),
        ),
    ],
    ids=["two positions", "mask's sense", "other dimensions", "spare dimension"],
)
def test_that_the_remedy_of_a_refusal_works_at_once(tmp_path, variables, grid, advice, remedy, row):
    given = (tmp_path, variables, [("a", *row, "")], grid)
    with pytest.raises(InputError) as refusal:
        predict(*given)

    found, _ = predict(*given, job=write_job(tmp_path, f"[ensemble]\n{remedy}"))

    assert advice in str(refusal.value)
    assert_allclose(found, 3)


@pytest.mark.parametrize(
    "variables",
    [
        {"u": ("zh yh xh", np.zeros((2, 2, 2))), "xh": ("xh", [0.0, 1], {"units": "km"})},
        {"nav_lon": ("y x", I), "temp_sol": ("time_counter y x", I[None])},
        {"clon": ("ncells", I[0]), "t_so": ("depth ncells", I)},
        {"temp": ("node", I[0]), "h": ("node", I[0])},
    ],
    ids=["a cloud model", "a land model", "soil", "any mesh"],
)
def test_that_other_models_are_not_taken_for_a_sea(tmp_path, variables):
    dimensions = {dim: 2 for dims, *_ in variables.values() for dim in dims.split()}
    own = {name: Variable(tmp_path, (*rest, {})[1], name, {}, None) for name, (_, *rest) in variables.items()}

    found = recognised([Header(tmp_path, {}, own, dimensions)])

    assert not any("_ssh" in built_in(name).derived for name in found)


def test_that_the_sea_and_the_air_share_no_name():
    assert not built_in("sea").derived.keys() & built_in("air").derived.keys()
