"""Results for people: summaries, plots and the report page."""
