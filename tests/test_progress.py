"""Progress bars that appear by themselves."""

import io
import sys

import pytest
from support import fitted

from fasthaz import _progress
from fasthaz._measures import uncertainty


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def watch(monkeypatch):
    """Return a function that runs a measure with three scenarios, and gives what it wrote to a stream."""
    monkeypatch.setattr(_progress, "_PATIENCE", 0.0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress.multiprocessing, "parent_process", lambda: None)

    def run(stream):
        monkeypatch.setattr(sys, "stderr", stream)
        fitted().net_survival(1, by="sex", scenarios={"a": {}, "b": {"w": 0}, "c": {"w": 1}})
        return stream.getvalue()

    return run


def test_a_slow_measure_shows_a_bar_only_on_a_terminal(watch, monkeypatch):
    assert "Computing scenarios" in watch(Terminal())
    assert watch(io.StringIO()) == ""
    with _progress.no_progress_bars():
        assert watch(Terminal()) == ""
    monkeypatch.setenv("FASTHAZ_PROGRESS", "0")
    assert watch(Terminal()) == ""


def test_a_quick_measure_shows_none(watch, monkeypatch):
    monkeypatch.setattr(_progress, "_PATIENCE", 1e6)
    assert watch(Terminal()) == ""


def test_an_interrupt_gives_the_terminal_back(watch, monkeypatch):
    calls = iter(range(3))
    original = uncertainty.Uncertainty.survival_sums

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(uncertainty.Uncertainty, "survival_sums", interrupted)
    terminal = Terminal()
    with pytest.raises(KeyboardInterrupt):
        watch(terminal)
    assert sys.stderr is terminal
    assert terminal.getvalue().rfind("\x1b[?25h") > terminal.getvalue().rfind("\x1b[?25l") >= 0  # The cursor is back.
