import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parsmenkf.state.units import factor, same_units


@pytest.mark.parametrize(
    "spellings",
    [
        ("K", "kelvin", "degrees_K", "Kelvin", ""),
        ("degC", "Celsius", "degree_Celsius", "\u00b0C", "deg C", "degrees C", "C"),
        ("m/s", "m s-1", "m s**-1", "m.s^-1", "meter second-1", "meters per second", "m s\u207b\u00b9"),
        ("m2 s-2", "m**2 s**-2", "m^2/s^2", "J/kg"),
        ("kg m-2 s-1", "kg/m2/s", "kg/(m2 s)"),
        ("psu", "PSU", "1e-3", "0.001", "g/kg"),
        ("1", "kg/kg", "kg kg-1", "fraction", "(0 - 1)"),
        ("hPa", "millibars", "mb"),
    ],
)
def test_that_spellings_of_one_unit_agree(spellings):
    assert all(same_units(spellings[0], other) for other in spellings)


@pytest.mark.parametrize(
    "pair",
    [
        ("K", "degC"),
        ("degF", "degC"),
        ("m/s", "cm/s"),
        ("m/s", "knots"),
        ("%", "1"),
        ("g/kg", "kg/kg"),
        ("a", "b"),
    ],
)
def test_that_different_units_clash(pair):
    assert not same_units(*pair)


def test_that_only_units_of_one_kind_have_a_factor():
    assert (factor("Pa", "hPa"), factor("km", "m"), factor("Pa", "m")) == (0.01, 1000, None)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.text("0159e-+/*^(). mKs%", max_size=12))
def test_that_any_text_agrees_with_itself_and_not_with_a_mass(text):
    assert same_units(text, text + " ")
    assert same_units(text + "s", "kg") is False


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ("Mm", "mm", 1e9),
        ("MPa", "mPa", 1e9),
        ("Mg m-2", "mg/m^2", 1e9),
        ("M/S", "ms-1", 1),
        ("KG KG-1", "g/Kg", 1000),
        ("W m{-2}", "Wm-2", 1),
        ("molec/cm2", "molec m-2", 1e4),
        ("ppt", "ppb", 1e-3),
        ("ppt", "psu", 1),
        ("degrees Celsius", "deg_C", 1),
        ("db", "hPa", 100),
        ("m", "1/m", None),
        ("degrees", "1", None),
        ("dBZ", "mm6 m-3", None),
        ("apples", "pears", None),
    ],
)
def test_that_prefixes_and_letter_case_count_where_they_mean_something(a, b, expected):
    assert factor(a, b) == (expected and pytest.approx(expected))
