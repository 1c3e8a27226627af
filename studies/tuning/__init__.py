"""Tuning, and the verdict on linear against nonlinear control, which compares tuned controllers."""
