"""Write a NAACCR XML file of 1 GB, read it in a new process, and print the memory used beyond the result.

    python bench/naaccr_memory.py [incidence | text] [GB]

An incidence record has 100 short items. `text` adds 40,000 characters that never repeat, so that the result is large.
"""

import random
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path


def items(values):
    return "".join(f'      <Item naaccrId="{name}">{value}</Item>\n' for name, value in values.items())


def write(path, kind, size):
    draw = random.Random(1)
    codes = [items({f"registryItem{k}": f"{draw.randrange(40):02}" for k in range(93)}) for _ in range(500)]

    def date(first, last):
        whole = f"{draw.randint(first, last)}{draw.randint(1, 12):02}{draw.randint(1, 28):02}"
        return whole[: draw.choices([8, 6, 4], [90, 8, 2])[0]]

    with path.open("w") as file:
        file.write('<?xml version="1.0"?>\n<NaaccrData xmlns="http://naaccr.org/naaccrxml">\n')
        count = written = 0
        while written < size:
            count += 1
            own = {"patientIdNumber": f"{count:08}", "sex": draw.randint(1, 2), "vitalStatus": draw.randint(0, 1)}
            own |= {"dateOfBirth": date(1920, 1970), "dateOfLastContact": date(2011, 2020)}
            tumour = {"dateOfDiagnosis": date(2000, 2010), "ageAtDiagnosis": f"{draw.randint(30, 90):03}"}
            tumour |= {"textRemarks": draw.randbytes(20_000).hex()} if kind == "text" else {}
            written += file.write(
                f"<Patient>\n{items(own)}<Tumor>\n{items(tumour)}{draw.choice(codes)}</Tumor></Patient>\n"
            )
        file.write("</NaaccrData>\n")
    return count


def read(path, count):
    import fasthaz as fh

    warnings.simplefilter("ignore", fh.FitWarning)
    frame = fh.read(path)
    assert len(frame) == count
    result = frame.memory_usage(deep=True).sum() / 2**20
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"{path.stat().st_size / 2**20:,.0f} MB, {count:,} tumours, {time.process_time():.0f} s of CPU")
    print(
        f"peak of the whole process {peak:,.0f} MB, result {result:,.0f} MB, beyond the result {peak - result:,.0f} MB"
    )
    assert peak - result < 1024


if __name__ == "__main__":
    kind, size = [*sys.argv[1:], *["incidence", "1"][len(sys.argv) - 1 :]]
    if kind.endswith(".xml"):
        read(Path(kind), int(size))
    else:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "cases.xml"
            count = write(path, kind, float(size) * 2**30)
            subprocess.run([sys.executable, __file__, path, str(count)], check=True)
