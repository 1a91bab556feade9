import pytest

import mcbhatta as mb
from mcbhatta import _progress
from tests.helpers import allow_unreliable


@allow_unreliable
@pytest.mark.parametrize("verb", [mb.estimate, mb.summary, mb.compare])
@pytest.mark.parametrize("categories", [3, 450])
def test_long_work_shows_a_bar_on_a_terminal_alone(rng, monkeypatch, capsys, verb, categories):
    draws = rng.dirichlet([1] * categories, (2, 20))
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    verb(draws)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    verb(draws)
    shown = capsys.readouterr()
    assert not shown.out
    assert "Estimating" in shown.err
