"""The package's version, which every stored file records."""

VERSION = "0.1.0"
