"""Tools to judge a search: repeated runs, performance profiles, tables and plots."""

from jaxglob.analysis.plots import plot_convergence, plot_landscape, plot_profile
from jaxglob.analysis.profiles import Profile, performance_profile
from jaxglob.analysis.repeats import compare, repeat
from jaxglob.analysis.runs import Runs
from jaxglob.analysis.tables import table

__all__ = [
    "Profile",
    "Runs",
    "compare",
    "performance_profile",
    "plot_convergence",
    "plot_landscape",
    "plot_profile",
    "repeat",
    "table",
]
