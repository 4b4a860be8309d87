"""The REDCap sandbox's state and methods. Private."""
