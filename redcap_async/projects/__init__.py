"""Many projects at once. Private.

`project_list` opens their sessions, `project_run` queues them by server, and `one_project` writes
each one's files and its entry in the manifest.
"""
