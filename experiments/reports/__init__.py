"""Tables and figures of outcomes."""
