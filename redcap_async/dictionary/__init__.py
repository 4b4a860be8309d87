"""What the server said of a project. Private; does no I/O.

fields        the data dictionary, by exported column
design        that, with the project's events, repeats and settings
logic         checks filter_logic, with the grammar in logic_syntax
suggestions   finds the name that a mistyped one was meant to be
web_headers   the dictionary's headers, as REDCap's web page writes them
"""
