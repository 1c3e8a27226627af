"""From design to plant: replay over a record, the on-line runner, and a server to rehearse with."""
