"""Built-in scenarios, one folder each."""
