"""The closed loop, and what comes out of it."""
