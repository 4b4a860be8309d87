"""From checked rows to saved ones. Private.

`in_order` holds a row until earlier writes to its record are over.
`batcher` cuts batches, `dispatch` starts them, and `sender` sees each one through. It makes the
`request` that `numbering` gives it, through a `post`. After a failure, `recovery` says what to do,
and `blame` says which rows a refusal is about.
"""
