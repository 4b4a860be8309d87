"""Records out: plan -> cut -> fetch -> account -> deliver. Private."""
