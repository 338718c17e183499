"""Published fits to real data, and simulated problems of the same kinds."""
