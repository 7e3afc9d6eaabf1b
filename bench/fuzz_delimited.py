"""Damage delimited files at random: nothing but a DataError may come out. Usage: fuzz_delimited.py [SECONDS [SEED]]"""

import gzip
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import fasthaz as fh
from fasthaz._files import delimited

CELLS = [
    *("1", "0", "2.5", "1,5", "1 234", "-3", "1e400", "85+", "TRUE", "NA", ".", "", "Total", "# note", "Malmö"),
    *("2010-04-03", "2010-02-30", "12:30:00", "03/04/2010", "9" * 18, "9" * 400, '"a,b"', '"a\nb"', '"5"" tall"', "²"),
]
PIECES = [*(bytes([byte]) for byte in b'",;\t| \r\n\0\x1a\xff\xc3#\\'), b"\xef\xbb\xbf", b"\xff\xfe", b"sep=", b"\r\n"]
OPTIONS = [
    *[{}] * 8,
    *({"separator": mark} for mark in (",", "tab", "space", "§", ".")),
    *({"encoding": name} for name in ("utf-16", "cp1252", "utf-7")),
    *({"names": names} for names in ([], ["a"], ["a", "a", "b"])),
    {"decimal": ","},
]


def damaged(draw):
    columns = [draw.sample(CELLS, draw.randint(1, 3)) for _ in range(draw.randint(1, 5))]
    rows = [[f"c{k}" for k in range(len(columns))], *([*map(draw.choice, columns)] for _ in range(draw.randint(0, 40)))]
    text = draw.choice(["\n", "\n", "\r\n", "\r"]).join(map(draw.choice(",,,;\t| ").join, rows))
    content = bytearray(text.encode(draw.choice(["utf-8"] * 6 + ["cp1252", "utf-16"])))
    for _ in range(draw.randint(0, 4)):
        at = draw.choice([0, len(content), *[draw.randint(0, len(content))] * 4])
        content[at : at + draw.choice([0, 0, 1, 30])] = draw.choice([*PIECES, b"", content[:at], draw.randbytes(2)])
    return gzip.compress(content)[: draw.choice([None, -9])] if draw.random() < 0.02 else bytes(content)


def main(seconds=600, seed=0):
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", fh.FitWarning)
    outcomes, end = Counter(), time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "a.csv"
        while time.monotonic() < end:
            draw = random.Random(seed := seed + 1)
            path.write_bytes(content := damaged(draw))
            delimited._SAMPLE_BYTES = draw.choice([64, 1 << 18])  # So that small files take a large one's path too.
            try:
                fh.read(path, **(options := draw.choice(OPTIONS)))
                outcomes["read"] += 1
            except fh.DataError:
                outcomes["refused"] += 1
            except Exception as error:
                outcomes[kind := f"{type(error).__name__}: {str(error)[:30]}"] += 1
                if outcomes[kind] == 1:
                    print(seed, options, content[:200], traceback.format_exc(-3), flush=True)
    print(dict(outcomes))
    return bool(outcomes.keys() - {"read", "refused"})


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
