"""The parts of any network: layers, optimisers and small linear algebra."""
