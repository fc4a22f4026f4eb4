"""The package version, read by the build and written into archives."""

__version__ = "0.3.0"
