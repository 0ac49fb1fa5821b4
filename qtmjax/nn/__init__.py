"""The parts of any network: layers, the optimiser, and small linear algebra."""
