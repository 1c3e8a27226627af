"""Plants as equations, and step-response models."""
