"""R objects in R's own text format, for what the package rdata cannot write."""

import numpy as np

_LIST, _REAL, _TEXT, _CHAR, _PAIR, _SYMBOL, _NULL = 19, 14, 16, 9 | 64 << 12, 2, 1, 254


class R:
    """A vector or a list, with attributes. Write `class_` and `row_names` for R's names."""

    def __init__(self, values, **attrs):
        self.values = values
        self.attrs = {name.rstrip("_").replace("_", "."): value for name, value in attrs.items()}


def _text(word):
    return [_CHAR, len(word), word.replace(" ", r"\040")]


def _lines(item):
    item = item if isinstance(item, R) else R(item)
    if isinstance(item.values, tuple):
        kind, body = _LIST, [line for part in item.values for line in _lines(part)]
    elif isinstance(item.values[0], str):
        kind, body = _TEXT, [line for word in item.values for line in _text(word)]
    else:
        body = np.ravel(item.values, order="F").tolist()
        kind = _REAL - isinstance(body[0], int)
    size = len(item.values) if kind in (_LIST, _TEXT) else len(body)
    lines = [kind | ("class" in item.attrs) << 8 | bool(item.attrs) << 9, size, *body]
    for name, value in item.attrs.items():
        lines += [_PAIR | 1 << 10, _SYMBOL, *_text(name), *_lines(value)]
    return lines + [_NULL] * bool(item.attrs)


def save_rds(path, item):
    path.write_text("\n".join(map(str, ["A", 3, 262914, 197888, 5, "UTF-8", *_lines(item), ""])))
    return path


def data_frame(names, columns, rows):
    return R(tuple(columns), names=names, class_=["data.frame"], row_names=rows)


def array(values, *dimnames, **attrs):
    named = {"dimnames": R(dimnames, names=attrs.pop("dims"))} if dimnames else {}
    return R(values, dim=list(values.shape), **named, **attrs)
