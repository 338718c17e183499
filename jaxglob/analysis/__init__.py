"""Tools to judge a search or a fit: repeated runs, profiles, intervals, tables and plots."""

from jaxglob.analysis.fit_plots import plot_fit, plot_likelihood
from jaxglob.analysis.likelihood import profile_likelihood
from jaxglob.analysis.plots import plot_convergence, plot_landscape, plot_minima, plot_profile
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
    "plot_fit",
    "plot_landscape",
    "plot_likelihood",
    "plot_minima",
    "plot_profile",
    "profile_likelihood",
    "repeat",
    "table",
]
