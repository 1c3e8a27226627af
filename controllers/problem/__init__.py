"""The control problem that all predictive controllers solve: its settings, its statement, and its solution."""
