"""Fields, choices, validation and types. Private; does no I/O."""
