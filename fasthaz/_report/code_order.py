"""Put the rows of a result in the order of the codes behind its labels, as pages and workbooks show them."""

import numpy as np
import pandas as pd

from fasthaz._files.columns import matching_columns
from fasthaz._files.value_labels import code_ranks, sort_by_code
from fasthaz._parts import Positions
from fasthaz._tables.layout import TOTAL


def rows_in_code_order(result: pd.DataFrame, patients: pd.DataFrame) -> Positions:
    """Return the order of the rows. The grouping columns are the first ones, which the patients also have.

    A missing level and a total come last. Columns without labelled codes keep their order.
    """
    keys = []
    last_labelled = 0
    for place, name in enumerate(result.columns):
        columns = matching_columns(patients, name) if isinstance(name, str) else []
        if not columns:
            break
        ranks = code_ranks(patients, columns[0])
        codes, levels = pd.factorize(result.iloc[:, place], use_na_sentinel=False)
        labels = [level for level in levels if pd.notna(level) and level != TOTAL]
        in_order = sort_by_code(labels, ranks)
        places = {label: rank for rank, label in enumerate(in_order)}
        keys.append(np.array([places.get(level, len(places) + k) for k, level in enumerate(levels)])[codes])
        if in_order != labels:
            last_labelled = place + 1
    if not last_labelled:
        return np.arange(len(result))
    return np.lexsort(keys[:last_labelled][::-1])
