"""The three unconstrained problems of the HiCS paper (Huang and Jiang)."""

from jaxglob.suites import functions
from jaxglob.suites.formula import Formula

FORMULAS = {
    "gaussian10": Formula(functions.gaussian),
    "ackley100": Formula(functions.ackley),
    "arwhead1000": Formula(functions.arwhead),
}
