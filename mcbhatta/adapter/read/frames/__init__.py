"""Tables of draws, whether from a file or a DataFrame, as traces.

- `roles` says what each tool calls its columns, and gives every column a role.
- `rows` puts the rows in order, by chain and draw.
- `headings` groups the columns of parameters into variables.
- `assembly` takes a table through those steps, and builds the trace.
"""
