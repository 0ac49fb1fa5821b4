"""A sweep or `optimize` on a simulated machine: from a request to a record of results."""
