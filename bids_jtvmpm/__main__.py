"""Allows ``python -m bids_jtvmpm``."""

import sys

from .cli import main

sys.exit(main())
