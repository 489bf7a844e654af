"""Devices pickled in format version 1 look for `Solutions` under this module's name."""

from .devices.simulation import Solutions as Solutions
