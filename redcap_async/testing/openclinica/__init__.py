"""The OpenClinica sandbox's state and methods. Private."""
