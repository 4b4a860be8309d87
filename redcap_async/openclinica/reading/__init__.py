"""Reading clinical data.

`clinical` and `tables` have the methods. Each call is one `study_read`, which takes replies from
`fetcher` and checks them against the `roster` and the `filters`. They are then parsed, or saved by
`download`.
"""
