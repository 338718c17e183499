"""The user's functions as programs: tracing them, their derivatives, and recognising them again."""
