"""Rows out: a sink for the format -> a private draft -> the finished file. Private."""
