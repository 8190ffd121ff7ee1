"""Case F: a global ocean of one degree in files, and the least that an analysis of those files must do."""

import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np

MEMBERS, VARIABLES, FILL = 40, ("eta", "temp", "salt"), np.float32(-1e20)
DEPTH = np.geomspace(5, 3000, 20)
SEA_SHARE, ERROR, SWATHS = 0.7, 0.4, 14
JOB = """[ensemble]
files = ["prior/mem*_eta.nc", "prior/mem*_temp.nc", "prior/mem*_salt.nc"]

[[observations]]
files = ["sst.nc", "profiles.nc"]
variable = "temp"
"""


class Ocean:
    """360 x 160 x 20 cells, with land and shelves. `size` multiplies the columns and the observations."""

    def __init__(self, size):
        self.size, self.random = size, np.random.default_rng(0)
        nx, ny = (round(cells * size**0.5) for cells in (360, 160))
        self.lon, self.lat = (np.arange(nx) + 0.5) * 360 / nx, (np.arange(ny) + 0.5) * 160 / ny - 80
        relief = self.noise(12, 1)[0]
        floor = 60 * (relief - np.quantile(relief, 1 - SEA_SHARE))
        self.wet = np.arange(1, len(DEPTH) + 1)[:, None, None] <= floor

    def noise(self, degrees, layers):
        """Return fields of unit variance, smoothed by a Gaussian of this width."""
        shape = len(self.lat), len(self.lon)
        waves = np.add.outer(np.fft.fftfreq(shape[0]) ** 2, np.fft.rfftfreq(shape[1]) ** 2)
        damping = np.exp(-2 * (np.pi * degrees) ** 2 * self.size * waves)
        fields = np.fft.irfft2(np.fft.rfft2(self.random.normal(size=(layers, *shape))) * damping, shape)
        return (fields / fields.std()).astype("f4")

    def state(self):
        modes = np.cos(np.pi * np.outer(np.linspace(0, 1, len(DEPTH)), range(3))).astype("f4")
        warmth = 0.5 * np.einsum("zk,kyx->zyx", modes, self.noise(3, 3))
        climate = 2 + 24 * np.multiply.outer(np.exp(-DEPTH / 600), np.cos(np.radians(self.lat)))
        return {
            "eta": 0.1 * warmth.mean(axis=0),
            "temp": warmth + climate[..., None].astype("f4"),
            "salt": 35 + 0.1 * warmth + 0.05 * self.noise(3, 1),
        }

    def write_field(self, path, name, values, compressed):
        axes = {
            "depth": (DEPTH, {"units": "m", "positive": "down"}),
            "lat": (self.lat, {"units": "degrees_north"}),
            "lon": (self.lon, {"units": "degrees_east"}),
        }
        dims = list(axes)[-values.ndim :]
        chunks = (1, *values.shape[-2:])[-values.ndim :]
        packing = {"compression": "zlib", "complevel": 1, "chunksizes": chunks} if compressed else {}
        with netCDF4.Dataset(path, "w") as file:
            for dim in dims:
                file.createDimension(dim, len(axes[dim][0]))
                file.createVariable(dim, "f8", dim).setncatts(axes[dim][1])
                file[dim][:] = axes[dim][0]
            stored = file.createVariable(name, "f4", dims, fill_value=FILL, **packing)
            stored[:] = np.where(self.wet if values.ndim == 3 else self.wet[0], values, FILL)

    def write_observations(self, path, truth, lon, lat, depth, number):
        """Keep the first `number` of the points that have sea all round."""
        from scipy.interpolate import interpn

        points = np.stack([depth, lat, lon], axis=1)
        exact = interpn(
            (DEPTH, self.lat, self.lon), np.where(self.wet, truth, np.nan), points, bounds_error=False
        )
        kept = np.flatnonzero(~np.isnan(exact))[:number]
        columns = {"lon": lon, "lat": lat, "depth": depth, "value": self.random.normal(exact, ERROR)}
        with netCDF4.Dataset(path, "w") as file:
            file.createDimension("obs", len(kept))
            for name, column in columns.items():
                file.createVariable(name, "f8", "obs")[:] = column[kept]
            file.createVariable("error", "f8", "obs")[:] = ERROR
            file.createVariable("time", "f8", "obs")[:] = 0
            file["time"].units = "days since 2024-01-01"
            file["depth"].setncatts({"units": "m", "positive": "down"})
            file["value"].coordinates = "time depth lat lon"


def write_case(folder, size=1.0, compressed=False):
    """Write prior/, 300,000 surface temperatures in swaths, 500 profiles of 16, and job.toml."""
    ocean = Ocean(size)
    truth, random = ocean.state()["temp"], ocean.random
    (folder / "prior").mkdir(parents=True)
    for member in range(1, MEMBERS + 1):
        for name, values in ocean.state().items():
            ocean.write_field(folder / f"prior/mem{member:03}_{name}.nc", name, values, compressed)
    pixels, floats = round(300_000 * size), round(500 * size)
    lat = random.uniform(-65, 65, 2 * pixels)
    lon = 360 / SWATHS * random.integers(SWATHS, size=len(lat)) + lat / 4 + 12 * random.random(len(lat))
    ocean.write_observations(folder / "sst.nc", truth, lon % 360, lat, np.full(len(lat), DEPTH[0]), pixels)
    lon, lat = (np.repeat(random.uniform(*ends, 2 * floats), 16) for ends in ((0, 360), (-65, 65)))
    depth = np.tile(np.geomspace(8, 1900, 16), 2 * floats)
    ocean.write_observations(folder / "profiles.nc", truth, lon, lat, depth, 16 * floats)
    (folder / "job.toml").write_text(JOB)


def floor(folder, out):
    """Read each member's variable, copy its file, and write the values into the copy."""
    out.mkdir()
    for path in sorted(folder.glob("prior/*.nc")):
        name = path.stem.rpartition("_")[2]
        with netCDF4.Dataset(path) as prior:
            prior.set_auto_maskandscale(False)
            values = prior[name][:]
        with netCDF4.Dataset(shutil.copyfile(path, out / path.name), "a") as copy:
            copy.set_auto_maskandscale(False)
            copy[name][:] = values


if __name__ == "__main__":
    floor(*map(Path, sys.argv[1:]))
