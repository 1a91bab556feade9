"""Which texts of a figure overlap, or are cut off."""

from itertools import combinations
from unittest import mock

import numpy as np
from matplotlib.text import Text


def drawn_texts(drawn):
    """Each text that is really drawn, with its box. Ticks outside the limits exist, but are not."""
    figure, found, draw = np.ravel(drawn)[0].figure, {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            found[id(text)] = text.get_text(), Text.get_window_extent(text, renderer)

    with mock.patch.object(Text, "draw", record):
        figure.canvas.draw()
    return figure, list(found.values())


def faults(drawn):
    figure, texts = drawn_texts(drawn)
    frame = figure.bbox.padded(1)
    cut = [
        text for text, box in texts if not (frame.contains(*box.min) and frame.contains(*box.max))
    ]
    pairs = combinations([(text, box.padded(-0.5)) for text, box in texts], 2)
    return cut + [(one, other) for (one, a), (other, b) in pairs if a.overlaps(b)]


def words(drawn):
    return [text for text, _ in drawn_texts(drawn)[1]]
