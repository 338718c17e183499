"""The experiments of the HiCS paper, and what HiCS costs in high dimension."""
