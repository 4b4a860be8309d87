"""Records in: read -> check -> cut -> send -> account. Private."""
