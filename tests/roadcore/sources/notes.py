"""Catches what a reader says."""

from contextlib import contextmanager
from dataclasses import dataclass

from roadcore.notes import WARNING, collecting


@dataclass
class Said:
    notes: list

    @property
    def warnings(self):
        return " ".join(note.text for note in self.notes if note.topic == WARNING)

    @property
    def understood(self):
        return " ".join(note.text for note in self.notes if note.topic != WARNING)


@contextmanager
def listening():
    with collecting() as notes:
        yield Said(notes)
