"""System identification: the survey, the surrogate, and measuring a cycle."""
