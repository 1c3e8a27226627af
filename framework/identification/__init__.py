"""Step responses from plant tests, and plans for such tests."""
