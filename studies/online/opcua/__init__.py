"""Both ends of the OPC UA link, and the tag map between them."""
