"""How the release that wrote version 1 checkpoints read a source. Never correct anything here.

Its checkpoints hold hashes of the rows as they were read then, mistakes and all. So these files
have their own copy of every rule that decides a cell's text, and a test pins their bytes.
"""
