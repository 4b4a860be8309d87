"""Copies that are kept in step with a project. Private.

a database   sync_run: server_clock says since when -> exports fetch -> synced_tables write,
             in one transaction of `database`, under the names of `table_layout`
a folder     file_listing finds the files -> file_downloads saves them and keeps file_index;
             upload_sources reads that index, or rows -> file_uploads sends and confirms
"""
