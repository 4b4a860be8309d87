"""A folder that is kept in step with a project's attachments. Private.

down   listing finds the files -> downloads saves them, and keeps the index
up     upload_sources reads that index, or rows -> uploads sends and confirms them
"""
