"""A model as a Functional Mock-up Unit: its `equations`, their C `source`, its `description`, and the `archive`."""
