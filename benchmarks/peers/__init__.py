"""The default method against other global optimisers: `python -m benchmarks.peers --help`."""
