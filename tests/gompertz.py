"""The family that docs/architecture.md shows, run as it stands there."""

import re

from support import ROOT

exec(re.search(r"(?ms)^```py3\n(.*?)^```$", (ROOT / "docs" / "architecture.md").read_text("utf-8"))[1])
