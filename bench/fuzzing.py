"""The loop that the formula and saved-model fuzzers share. Its arguments are the seconds to run, and a seed."""

import random
import sys
import time
import traceback
import warnings
from collections import Counter

import fasthaz as fh


def fuzz(make, attempt):
    """Run `attempt(make(rng))` over and over. Print each new kind of failure, and exit with their number."""
    seconds, seed = [*map(float, sys.argv[1:]), *(600, 0)[len(sys.argv) - 1 :]]
    warnings.simplefilter("ignore")
    rng, counts, places, end = random.Random(seed), Counter(), set(), time.monotonic() + seconds
    while time.monotonic() < end:
        description, case = make(rng)
        try:
            attempt(case)
            counts["accepted"] += 1
        except fh.DataError:
            counts["refused"] += 1
        except Exception as error:
            counts["failed"] += 1
            last = [frame for frame in traceback.extract_tb(error.__traceback__) if "fasthaz" in frame.filename][-1:]
            if (place := (type(error), *((frame.filename, frame.lineno) for frame in last))) not in places:
                places.add(place)
                print(f"{description!r}\n    {error!r:.200} at {place[1:]}", flush=True)
    print(f"{dict(counts)} in {time.process_time():.0f} CPU s")
    sys.exit(len(places))
