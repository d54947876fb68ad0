"""Ways to measure: strata, the schemes that offer them, and the plan of a run."""
