"""The pipeline on a simulated machine: from a request, through the survey, to a front."""
