"""The tables of the VNS paper, exact gradients against finite differences, and the limited-memory form."""
