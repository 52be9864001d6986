"""Open users' files, and read and write text tables.

Every reader of a text table gets its encoding from `files`, its cells from `delimiters`, its numbers from
`numbers`, and its header from `tables`. The readers in the domains only add what the columns mean.
"""
