"""The former home of `load`, until its importers have moved to loading.py."""

from fasthaz._model import file_format
from fasthaz._model.loading import load as load

VERSION = file_format.VERSION
_checksum = file_format.checksum
