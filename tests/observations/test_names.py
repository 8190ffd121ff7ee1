import pytest

from parsmenkf.observations.names import state_variable

AIR = {"t": "air_temperature", "z": "geopotential", "U": "", "V": ""}
SEA = {"temp": "sea_water_potential_temperature", "salt": "", "u": "eastward_sea_water_velocity"}


@pytest.mark.parametrize(
    ("name", "state", "expected"),
    [
        ("T", AIR, "t"),
        ("RADIOSONDE_TEMPERATURE", AIR, "t"),
        ("airTemperature", AIR, "t"),
        ("air_temperature", {"ta": ""}, "ta"),
        ("airTemperature", {"air_temperature": ""}, "air_temperature"),
        ("geopotential", AIR, "z"),
        ("ACARS_U_WIND_COMPONENT", AIR, "U"),
        ("windNorthward", AIR, "V"),
        ("FLOAT_TEMPERATURE", SEA, "temp"),
        ("TEMPERATURE", SEA, "temp"),
        ("ARGO_SALINITY", SEA, "salt"),
        ("RAW_STATE_VARIABLE", {"state": ""}, "state"),
    ],
)
def test_that_a_type_finds_its_state_variable(name, state, expected):
    assert state_variable(name, state) == expected


@pytest.mark.parametrize(
    ("name", "state"),
    [
        ("virtualTemperature", AIR),
        ("RADIOSONDE_DEWPOINT_TEMPERATURE", AIR),
        ("LAND_SFC_TEMPERATURE", AIR),
        ("RADIOSONDE_GEOPOTENTIAL_HGT", AIR),
        ("FLOAT_TEMPERATURE", AIR),
        ("SAT_U_WIND_COMPONENT", SEA),
        ("RAW_STATE_VARIABLE", AIR),
        ("airTemperature", {"t": "air_temperature", "t2m": "air_temperature"}),
        ("tt", {"t": ""}),
    ],
)
def test_that_a_type_is_left_alone_unless_one_variable_is_that_quantity(name, state):
    assert state_variable(name, state) == name
