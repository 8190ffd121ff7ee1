"""The names of the twin experiments. The command line lists them without importing NumPy."""

PRESETS: tuple[str, ...] = (
    "demo",
    "lorenz96",
    "lorenz96-500",
    "lorenz96-1000",
    "lorenz96-3000",
    "lorenz96-5000",
    "qg33",
    "qg65",
    "qg129",
)
