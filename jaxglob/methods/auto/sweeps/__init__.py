"""Moving one variable of a minimum over its whole range, which two of the proposers do."""
