import h5py
import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parsmenkf.errors import InputError
from parsmenkf.formats.netcdf import open_dataset, read_values, refuse_links
from parsmenkf.formats.packing import Packing
from parsmenkf.formats.paths import expand
from tests.support.files import write_nc

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
NAN = np.nan


def read_all(path):
    with open_dataset(path) as dataset:
        return {name: read_values(variable) for name, variable in dataset.variables.items()}


@pytest.mark.parametrize("format", [*CLASSIC, "NETCDF4"])
@pytest.mark.parametrize("records", [0, 1, 2])
def test_that_a_whole_file_is_read_and_every_cut_into_its_values_is_refused(tmp_path, format, records):
    variables = {"a": ("t x", np.ones((4, 3), "i2"), {"note": "odd"}), "b": ("t", np.ones(4, "f4"))}
    variables = dict(list(variables.items())[: records or 2])
    path = write_nc(tmp_path / "a.nc", variables, format=format, unlimited=["t"] if records else [])
    content = path.read_bytes()
    if format in CLASSIC:  # the library leaves padding after the last value
        last = b"\0\1" if records == 1 else b"\x3f\x80\0\0"
        path.write_bytes(content := content[: content.rindex(last) + len(last)])
    assert all((values == 1).all() for values in read_all(path).values())

    for length in range(len(content) - 1, -1, -1 if format in CLASSIC else -997):
        path.write_bytes(content[:length])
        with pytest.raises(
            InputError, match=r"a\.nc (is truncated|has a truncated|is not a NetCDF|is empty)"
        ):
            read_all(path)


@pytest.mark.parametrize("format", CLASSIC)
def test_that_a_header_with_any_count_made_huge_is_read_or_refused(tmp_path, format):
    variables = {"a": ("t x", np.ones((2, 3)), {"note": "odd"})}
    path = write_nc(tmp_path / "a.nc", variables, format=format, unlimited=["t"])
    content, refused = path.read_bytes().rstrip(b"\0") + bytes(6), 0
    for start in range(4, len(content) - 48, 4):
        path.write_bytes(content[:start] + b"\x7f\xff\xff\xff" + content[start + 4 :])
        try:
            read_all(path)
        except InputError:
            refused += 1
    assert refused > 15


def test_that_a_name_like_a_url_is_a_local_path(tmp_path, monkeypatch):
    write_nc(tmp_path / "file:" / "a.nc", {"a": ("x", [7.0])})
    monkeypatch.chdir(tmp_path)
    assert read_all(*expand(["file://a.nc"]))["a"] == 7


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.float32([1, 1e20, NAN]), {"missing_value": np.float64(1e20)}, [1, NAN, NAN]),
        (np.float32([1, 2, 3]), {"missing_value": np.float32([1, 3])}, [NAN, 2, NAN]),
        (np.float32([-999, 2]), {"missing_value": "-999"}, [NAN, 2]),
        (np.float64([1, netCDF4.default_fillvals["f8"]]), {}, [1, NAN]),
        (np.int8([1, -127]), {}, [1, -127]),
        (np.int16([4, -1]), {"scale_factor": 0.5, "add_offset": 10.0, "_FillValue": np.int16(-1)}, [12, NAN]),
        (
            np.int8([-2, -1]),
            {"_Unsigned": "true", "scale_factor": 0.5, "_FillValue": np.int8(-1)},
            [127, NAN],
        ),
        (np.int16([4, 11]), {"scale_factor": 100.0, "valid_range": np.int16([0, 10])}, [400, NAN]),
        (np.int16([4, 11]), {"scale_factor": 100.0, "valid_range": np.float32([300, 500])}, [400, NAN]),
        (np.float64([-1, 0]), {"valid_min": 0.0}, [NAN, 0]),
    ],
)
def test_that_values_are_decoded_by_the_conventions(tmp_path, stored, attributes, expected):
    path = write_nc(tmp_path / "a.nc", {"a": ("x", stored, attributes)})
    np.testing.assert_array_equal(read_all(path)["a"], expected)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    kind=st.sampled_from(["i1", "u1", "i2", "i4"]),
    exact=st.sampled_from(["f4", "f8"]),
    scale=st.sampled_from([1e-4, -0.01, 2.0]),
    fill=st.sampled_from([0, 1, 127]),
    low=st.floats(-1e5, 1e5),
    width=st.floats(0, 1e4),
)
def test_that_a_widened_packing_holds_its_range_and_never_writes_a_mark(kind, exact, scale, fill, low, width):
    old = Packing.declared(np.dtype(kind), {"scale_factor": scale, "_FillValue": fill}, 0, "a")
    new, values = old.widened((low, low + width), np.dtype(exact)), np.linspace(low, low + width, 600)
    assert new.holds((low, low + width))
    assert np.abs(new.decode(new.encode(values)) - values).max() <= 1.51 * abs(new.scale)


def test_that_rounding_neither_crosses_a_bound_nor_lands_on_the_fill_value():
    floats = Packing.declared(np.dtype("f4"), {"_FillValue": 0.0}, 0, "a")
    low, high = floats.decode(floats.encode(np.array([0, 0.1]), (0, 0.1)))
    assert 0 < low < 1e-30
    assert 0.0999999 < high <= 0.1
    packed = Packing.declared(np.dtype("i2"), {"scale_factor": 0.3}, -32767, "a")
    assert packed.decode(packed.encode(np.array([0.8]), (0, 0.8))) == 0.6


def test_that_globs_expand_in_natural_order_and_each_file_comes_once(tmp_path):
    for name in ("m10.nc", "m2.nc", "m[1].nc"):
        (tmp_path / name).touch()
    found = expand(["m[1].nc", "m*.nc"], tmp_path)
    assert [path.name for path in found] == ["m[1].nc", "m2.nc", "m10.nc"]
    with pytest.raises(InputError, match=r"x\*\.nc matches no file"):
        expand(["m2.nc", "x*.nc"], tmp_path)


@pytest.mark.parametrize("name", ["t", "core/ocean/t"])
def test_that_a_link_to_another_file_is_refused_in_any_group(tmp_path, name):
    with h5py.File(tmp_path / "other.h5", "w") as other, h5py.File(tmp_path / "member.h5", "w") as member:
        other["t"], member["core/ocean/s"] = np.ones(3), np.ones(3)
        member["core/same"] = h5py.SoftLink("/core/ocean/s")
    refuse_links(tmp_path / "member.h5")
    with h5py.File(tmp_path / "member.h5", "a") as member:
        member[name] = h5py.ExternalLink(tmp_path / "other.h5", "t")
    with pytest.raises(InputError, match=f"keeps {name} in another file"):
        refuse_links(tmp_path / "member.h5")
