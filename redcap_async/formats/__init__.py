"""Push parsers and writers for CSV, JSON and XML. Private; does no I/O."""
