"""Test problems with known minima: six published suites, and families of any dimension."""

from jaxglob.suites.catalogue import SUITES, get, load, names
from jaxglob.suites.clusters import lennard_jones
from jaxglob.suites.families import FAMILIES
from jaxglob.suites.problem import Problem

__all__ = ["FAMILIES", "SUITES", "Problem", "get", "lennard_jones", "load", "names"]
