"""The public functions, by topic. Each checks its input, picks a route, runs it, and reports."""
