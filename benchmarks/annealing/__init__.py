"""The annealing hybrid and its variants, beside the tables of its source."""
