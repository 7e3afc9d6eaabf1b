"""Find the levels of a model's factors that describe few patients."""

from collections import Counter

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._files.cells import as_numbers
from fasthaz._files.columns import find_column
from fasthaz._formula.design import Column, Design
from fasthaz._formula.terms import Atom, Term
from fasthaz._notes import Level, Listing, Note
from fasthaz._parts import Parts


def _is_indicator(patients: Patients, design: Design, atom: Atom) -> bool:
    values = design.pieces(patients.frame, [atom])[atom]
    return bool(((values == 0) | (values == 1)).all())


def _patients_by_cell(patients: Patients, design: Design, terms: list[Term], weights: str | None) -> Counter[Column]:
    """Count the patients in each cell of each term. One with several rows in a cell counts once."""
    frame = patients.frame
    # The patients' own weights will not do, as a sampling weight does not make one patient several.
    sizes = np.ones(len(frame)) if weights is None else as_numbers(frame, find_column(frame, weights, ""), Counter())
    counts: Counter[Column] = Counter()
    for term in terms:
        codes = [np.ravel(values).astype(np.int16) for values in design.pieces(frame, term).values()]
        counted = pd.Series(sizes)
        if patients.later is not None:
            counted = counted.mask(pd.DataFrame(dict(enumerate([patients.patient, *codes]))).duplicated(), 0.0)
        totals: pd.Series = counted.groupby(codes).sum()
        for key, size in zip(totals.index.to_frame().to_numpy().tolist(), totals, strict=True):
            counts[tuple(zip(term, key, strict=True))] += size
    return counts


def small_levels(design: Design, parts: Parts[Patients], weights: str | None, min_count: int) -> list[str]:
    """List the levels, values of 0/1 terms and cells of interactions that have fewer than `min_count` patients."""
    labels = dict(design.levels)
    for atom, width in design.widths.items():
        if width == 1 and all(parts.gather(_is_indicator, design, atom)):
            labels[atom] = ["0", "1"]
    terms = [tuple(atom for atom in term if atom in labels) for part in design.terms.values() for term in part]
    terms = [term for term in dict.fromkeys(terms) if term]
    counts: Counter[Column] = parts.total(_patients_by_cell, design, terms, weights)

    small = {frozenset(cell): cell for cell, count in counts.items() if count < min_count}
    notes: list[str] = []
    for cell in small.values():
        has_a_small_level = len(cell) > 1 and any(frozenset([piece]) in small for piece in cell)
        if not has_a_small_level:
            levels = [Level(atom[0], labels[atom][k]) for atom, k in cell]
            notes.append(Note("level", "{level}", level=Listing(levels, len(levels), " with ")))
    return notes
