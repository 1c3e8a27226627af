"""The review of a design, before any simulation: its horizons, its conditioning, its reach and its margins."""
