"""Proofs that a fit is the global one, by branch and bound on the traced program.

Every array of ranges or forms has the batch of boxes as its last axis. Callers silence NumPy's floating-point errors.
"""
