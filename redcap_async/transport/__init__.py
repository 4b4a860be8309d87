"""One request: encoding, pool, limits, retry, and reading a reply for failure. Private."""
