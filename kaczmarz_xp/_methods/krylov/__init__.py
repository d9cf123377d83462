"""Methods that make one pass over A a step."""
