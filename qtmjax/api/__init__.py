"""The public verbs, one file each. They tie training, cycles and results together."""
