"""Study files: their keys, and the plants, scenarios and controllers that they describe."""
