"""Learning a machine from outside: the survey, the filter, and measuring a cycle."""
