"""Controllers that predict with the plant's equations."""
