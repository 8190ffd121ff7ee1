"""Which state variable an observation's type means."""

import re
from collections.abc import Callable, Mapping

from parsmenkf.state.cf import text_attribute
from parsmenkf.state.description import StateDescription
from parsmenkf.wording import plain

ANY_VARIABLE = "RAW_STATE_VARIABLE"  # DART's type for models with one variable
_NO_MEANING = ("", "unknown")

# CF standard names, then IODA's other names for the quantity, then the names that models give the variable.
_QUANTITIES = {
    "air_temperature": ("", "t ta temp temperature air tair tmp"),
    "virtual_temperature": ("", "tv vtmp"),
    "air_potential_temperature": ("potentialTemperature", "theta pt"),
    "eastward_wind": ("windEastward", "u ua uwnd ugrd us"),
    "northward_wind": ("windNorthward", "v va vwnd vgrd vs"),
    "specific_humidity": ("", "q hus shum sphum spfh"),
    "relative_humidity": ("", "rh hur rhum"),
    "surface_air_pressure": ("surfacePressure stationPressure", "ps sp psfc"),
    "air_pressure_at_mean_sea_level": ("pressureReducedToMeanSeaLevel", "msl slp psl mslp"),
    "geopotential_height": ("", "zg gh hgt"),
    "sea_water_temperature sea_water_potential_temperature": (
        "waterTemperature",
        "temp temperature t thetao",
    ),
    "sea_water_salinity sea_water_practical_salinity": ("salinity", "salt salinity s so sal"),
    "sea_surface_temperature": ("seaSurfaceFoundationTemperature seaSurfaceSubskinTemperature", "sst tos"),
    "sea_surface_salinity": ("", "sss sos"),
    "sea_surface_height sea_surface_height_above_geoid": ("absoluteDynamicTopography", "ssh zos zeta"),
    "eastward_sea_water_velocity": ("waterZonalVelocity", "u uo uvel"),
    "northward_sea_water_velocity": ("waterMeridionalVelocity", "v vo vvel"),
    "sea_ice_area_fraction": ("seaIceFraction", "aice siconc sic"),
    "leaf_area_index": ("", "lai"),
}
STANDARD_NAMES = tuple(names.split()[0] for names in _QUANTITIES)
_OF_THE_AIR, _OF_THE_SEA = r"\b(air|winds?|atmospher\w+)\b", r"\b(sea.?water|ocean\w*|currents?)\b"
_QUALIFIERS = r"\b(potential|virtual|perturbation|tendency|terrain|orography|soil|snow|skin|dew|vorticity)"
_AIR = r"(?:RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|AIREP|TAMDAR|PILOT|PROFILER|AIRS|SAT|FLIGHT_LEVEL)"
_SEA = r"(?:ARGO|FLOAT|DRIFTER|MOORING|BOTTLE|CTD|XCTD|TCTD|STD|MBT|XBT|DBT|APB|GLIDER)"
# A DART type is a platform and a quantity. A bare TEMPERATURE may be the air's or the sea's.
_DART_TYPES = {
    rf"(?:{_AIR}_)?TEMPERATURE|(?:\w+_)?AIR_TEMPERATURE": "air_temperature",
    rf"(?:{_SEA}_)?TEMPERATURE": "sea_water_temperature",
    r"(?:\w+_)?VIRTUAL_TEMPERATURE": "virtual_temperature",
    rf"(?:{_AIR}_)?U_WIND_COMPONENT": "eastward_wind",
    rf"(?:{_AIR}_)?V_WIND_COMPONENT": "northward_wind",
    rf"(?:{_AIR}_)?SPECIFIC_HUMIDITY": "specific_humidity",
    rf"(?:{_AIR}_)?RELATIVE_HUMIDITY": "relative_humidity",
    r"(?:\w+_)?SURFACE_PRESSURE|(?:LAND|MARINE)_SFC_PRESSURE": "surface_air_pressure",
    r"(?:\w+_)?GEOPOTENTIAL_(?:HGT|HEIGHT)": "geopotential_height",
    rf"(?:{_SEA}_)?SALINITY": "sea_water_salinity",
    r"(?:\w+_)?(?:SST|SEA_SURFACE_TEMPERATURE)": "sea_surface_temperature",
    r"(?:\w+_)?(?:SSS|SEA_SURFACE_SALINITY)": "sea_surface_salinity",
    r"(?:\w+_)?(?:SSH|SEA_SURFACE_HEIGHT)": "sea_surface_height",
    r"(?:\w+_)?U_CURRENT_COMPONENT": "eastward_sea_water_velocity",
    r"(?:\w+_)?V_CURRENT_COMPONENT": "northward_sea_water_velocity",
    r"(?:\w+_)?SEAICE_(?:AGREG_)?CONCENTR": "sea_ice_area_fraction",
    r"(?:\w+_)?LEAF_AREA_INDEX": "leaf_area_index",
}


def _quantities(name: str) -> list[tuple[list[str], list[str]]]:
    """Return the standard names and the short names of each quantity that a type could be."""
    meant = {plain(name), *(plain(to) for pattern, to in _DART_TYPES.items() if re.fullmatch(pattern, name))}
    return [
        (standard.split(), short.split())
        for standard, (other, short) in _QUANTITIES.items()
        if meant.intersection(map(plain, f"{standard} {other}".split()))
    ]


def state_variable(name: str, state: Mapping[str, str]) -> str:
    """Return the one state variable that a type means, or else the type itself."""
    if name in state or not plain(name):
        return name
    quantities = _quantities(name)
    standard = {plain(name), *(plain(each) for names, _ in quantities for each in names)}
    short = {each for _, names in quantities for each in names}
    for matches in (
        [variable for variable in state if variable.lower() == name.lower()],
        [variable for variable, meaning in state.items() if standard & {plain(meaning), plain(variable)}],
        # A variable that declares another meaning is not taken for its short name.
        [
            variable
            for variable, meaning in state.items()
            if variable.lower() in short and meaning in _NO_MEANING
        ],
        list(state) if name == ANY_VARIABLE else [],
    ):
        if matches:
            return matches[0] if len(matches) == 1 else name
    return name


def _unlike(name: str, description: StateDescription) -> dict[str, str]:
    """Return the variables whose short names suit a type, but whose levels or words speak against it."""
    unlike: dict[str, list[bool]] = {}
    for standard, short in _quantities(name):
        meant = " ".join(standard).replace("_", " ")
        for field in (own for own in description.fields.values() if own.name.lower() in short):
            stored = description.variables[field.name]
            words = " ".join(text_attribute(stored, key) for key in ("long_name", "description")).lower()
            kinds = {field.vertical.kind, *field.vertical.formulas} if field.vertical else set()
            if "sea" in meant:
                other = re.search(_OF_THE_AIR, words) or (
                    "pressure" in kinds
                    and "depth" not in kinds
                    and field.vertical
                    and field.vertical.units != "dbar"
                )
            else:
                other = re.search(_OF_THE_SEA, words) or "depth" in kinds
            qualified = any(word not in meant for word in re.findall(_QUALIFIERS, words))
            if text_attribute(stored, "standard_name") in _NO_MEANING:
                unlike.setdefault(field.name, []).append(bool(other or qualified))
    return {own: "another quantity" for own, verdicts in unlike.items() if all(verdicts)}


def meanings(description: StateDescription) -> Callable[[str], str]:
    """Return what gives, for an observed type, the stored or derived quantity that it means."""
    fields = description.fields
    stored = {
        name: fields[name].attributes.get("standard_name", "") if name in fields else ""
        for name in description.usual
    }
    # A quantity that is defined under a CF name comes before a variable that only may be that quantity.
    defined = dict.fromkeys([*description.derived, *description.undefined], "")
    standard = {name: name for name in defined if "_" in name}

    def meant(name: str) -> str:
        if name in fields:
            return name
        first = name if name in defined or name == ANY_VARIABLE else state_variable(name, standard)
        second = state_variable(name, stored | _unlike(name, description))
        if second in fields and description.yields_to(first, fields[second]):
            return second
        return first if name in defined or first in description.derived or second == name else second

    return meant


def is_quantity(name: str) -> bool:
    """Tell CF's, DART's or IODA's name for a quantity that is known here."""
    return bool(_quantities(name))


def may_be(name: str, quantity: str) -> bool:
    """Tell whether a type, or a model's short name, could mean the quantity of this CF name."""
    short = {each for _, names in _quantities(quantity) for each in names}
    return name.lower() in short or any(quantity in standard for standard, _ in _quantities(name))
