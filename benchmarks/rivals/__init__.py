"""The other solvers and their settings, by how they are judged.

`counted` and `compiled_cmaes` count points on general problems, and `fits` counts calls of residuals. `timed` and
`structures` run against a clock. A whole script must import only what it needs, so `startup/script.py` has its own.
"""
