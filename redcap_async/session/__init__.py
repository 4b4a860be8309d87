"""What the calls of one session share. Private.

design_memory   keeps each reply about the design for a minute; design_reading asks for them
merging         lets small calls that must wait anyway leave as one request
write_order     keeps the writes to each record in the order in which they were made
api             gives a token's calls all three
"""
