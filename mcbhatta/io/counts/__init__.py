"""Tables of counts. `read` opens one, `layout` gives its columns roles, and `array` builds it."""
