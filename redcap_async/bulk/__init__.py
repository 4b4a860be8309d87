"""Batched exports and imports. Private."""
