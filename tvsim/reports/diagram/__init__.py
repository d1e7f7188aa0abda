"""Block diagrams, from the wiring of an interconnection."""
