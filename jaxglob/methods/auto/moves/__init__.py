"""The proposers whose starts lie one move from the point of the walk."""
