"""Tables of draws, whether from a file or a DataFrame, as traces.

`conventions` says what each tool calls its columns; `roles` gives every column a role; `headings`
groups the parameters into variables; `assembly` puts the rows in order and builds the trace.
"""
