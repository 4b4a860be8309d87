"""Copies that are kept in step with a project: a database, and a folder of attachments. Private."""
