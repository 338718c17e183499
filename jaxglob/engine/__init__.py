"""The one driver that every method runs on."""
