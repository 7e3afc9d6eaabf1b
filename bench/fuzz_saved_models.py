"""Damage saved models, mostly with the checksum made good, then load and use them: only DataError may come out."""

import json
import tempfile
from pathlib import Path

import pandas as pd
from fuzzing import fuzz

import fasthaz as fh
from fasthaz._model.file_format import checksum

SAVED = Path(__file__).parent.parent / "tests" / "saved_models"
FILES = {path.relative_to(SAVED): path.read_bytes() for path in sorted(SAVED.glob("*/*.json"))}
PATIENTS = pd.read_csv(SAVED / "version-1-misread" / "patients.csv").head(3)
VALUES = [None, True, 0, -1, 2, 0.5, 1e308, 10**400, 10**9, "", "nan", "inf", "x", "I(", "\ud800", [], [[]], [1], {}]


def change(document, rng):
    holder, key = document, "model" if rng.random() < 0.97 else rng.choice(list(document))
    while isinstance(inner := holder[key], dict | list) and inner and (holder is document or rng.random() < 0.75):
        holder, key = inner, rng.choice(list(inner) if isinstance(inner, dict) else range(len(inner)))
    value, how = holder[key], rng.random()
    if how < 0.15:
        del holder[key]
        return key, "deleted"
    if how < 0.4 and isinstance(value, str | list) and value:
        first, second = rng.randrange(len(value)), rng.randrange(len(value))
        holder[key] = value[:first] + value[second:]
    else:
        holder[key] = rng.choice(VALUES)
    return key, str(holder[key])[:80]


def make(rng):
    name = rng.choice(list(FILES))
    data = FILES[name]
    if rng.random() < 0.15:
        at, new = rng.randrange(len(data)), rng.randbytes(rng.randrange(3))
        return (str(name), at, new), data[:at] + new + data[at + rng.choice([0, 1, 50, len(data)]) :]
    document = json.loads(data)
    what = change(document, rng)
    document["sha256"] = checksum(document.get("model"))
    return (str(name), *what), json.dumps(document).encode()


def attempt(data, file):
    file.write_bytes(data)
    model = fh.load(file)
    repr(model)
    model.predict(PATIENTS, [1])
    model.net_survival([1], data=PATIENTS)
    model.save(file.with_name("again.json"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        fuzz(make, lambda data: attempt(data, Path(folder) / "model.json"))
