"""What makes a project's nightly files a backup, and puts them into a new project. Private.

out   `saving` says what a backup must hold, and `repository` mirrors the File Repository
in    `restore` opens the `backup`, holds it against the project's `structure`, and then has
      `groups`, `records`, `attachments` and `documents` check, send and read back their part
"""
