"""Reading tables of counts, by the rules of "Tables of counts" in docs/formats.md.

`read` opens a table and shows what was guessed, `layout` gives each column one of the `roles`, and
`array` builds the counts. A *wide* table has a column for each category (`wide`), and a *long* one
has a row for each group and category (`long`). A heading only proposes a role (`conventions`), and
the values decide (`signs`). What they leave open becomes a doubt (`doubts`). Files that are no
plain table go through `containers`.
"""
