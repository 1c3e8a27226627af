"""Controllers that predict with step responses."""
