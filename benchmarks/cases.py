"""The seeded problems that the benchmarks time. The prior's spread is 1, and the observation error 0.5."""

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter1d

ERROR = 0.5
GLOBAL = {"G1": (10**6, 10**6, 100), "G2": (16129, 14516, 100), "G3": (3000, 3000, 1000)}  # n, m, N
LOCAL = {"L": 1, "L3": 30}  # values in a grid column
SIDE, MEMBERS, RADIUS = 256, 40, 10.0


def global_case(n, m, size, members=None):
    """Return (ensemble, observed rows, values) for smooth random lines. `members` picks some columns."""

    def line(number):
        noise = np.random.default_rng([1, number]).standard_normal(n)
        return uniform_filter1d(noise, 21, mode="wrap") * np.sqrt(21)

    members = range(size) if members is None else members
    ensemble = np.empty((n, len(members)))
    for first in range(0, len(members), 8):
        ensemble[:, first : first + 8] = np.transpose([line(number) for number in members[first : first + 8]])
    rng = np.random.default_rng(2)
    rows = np.sort(rng.choice(n, m, replace=False))
    return ensemble, rows, line(size)[rows] + ERROR * rng.standard_normal(m)


def local_case(levels, members=None, side=SIDE, size=MEMBERS):
    """Return (ensemble, observed rows, values, coordinates) for smooth random fields on a plane.

    A column's levels follow each other in the state. A quarter of the columns are observed, at level 0.
    """

    def field(number, level):
        noise = np.random.default_rng([3, number, level]).standard_normal((side, side))
        smooth = gaussian_filter(noise, 3, mode="wrap").ravel()
        return smooth / smooth.std()

    members = range(size) if members is None else members
    ensemble = np.empty((side**2, levels, len(members)))
    for level in range(levels):
        new = np.transpose([field(number, level) for number in members])
        ensemble[:, level] = 0.8 * ensemble[:, level - 1] + 0.6 * new if level else new
    rng = np.random.default_rng(4)
    columns = np.sort(rng.choice(side**2, side**2 // 4, replace=False))
    values = field(size, 0)[columns] + ERROR * rng.standard_normal(len(columns))
    coords = np.column_stack(np.divmod(np.arange(side**2), side)[::-1]).astype(float)
    return ensemble.reshape(-1, len(members)), columns * levels, values, np.repeat(coords, levels, axis=0)
