"""What the default method and its form for fits have in common."""
