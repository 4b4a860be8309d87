"""What imports and exports share. Private."""
